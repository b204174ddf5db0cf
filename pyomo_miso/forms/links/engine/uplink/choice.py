"""When a broadcast channel is searched in its dual uplink, in place of its levels.

benchmarks/uplink.py measures what this rests on.
"""
from pyomo_miso.forms.links.engine.uplink.views import NoUplink, View, view_of
class UplinkChoice:
    has_taken_over=False
    def __init__(s,prepared,whole,settings):
        s.view=None
        if not whole.ranges.empty and (settings.bound=="uplink" or prepared.problem.uplink.size): s.view=view_of(prepared,whole.ranges)
    def is_first(s): return s.view is not None
    def hand_over(s,tree): return None
