"""Tell the user of the native backend, once a search that it would speed up has become slow."""

from typing import Any

from pyomo_miso.base.clock import Stopwatch
from pyomo_miso.forms.base import Reading
from pyomo_miso.search.run import Settings
from pyomo_miso.search.tree import Tree

SLOW_SECONDS = 2.0
HINT = (
    "Hint: backend='native' (--backend native) is much faster on models of this kind. "
    'In a clone of pyomo-miso, pip install ".[native]" brings it.'
)
_hinted = False  # once a process is enough


def with_hint(settings: Settings, reading: Reading[Any]) -> Settings:
    """Return the settings with a rule that gives the hint, and never stops the search."""
    if _hinted or settings.backend != "scs" or not reading.has_native_backend:
        return settings
    stopwatch = Stopwatch()

    def hint_if_due(tree: Tree) -> None:
        global _hinted
        if not _hinted and tree.solver.uses_backend and stopwatch.seconds > SLOW_SECONDS:
            _hinted = True
            settings.warn(HINT)

    return settings.with_rule(hint_if_due)
