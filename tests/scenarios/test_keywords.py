"""The table of keywords, the builders' signatures, the flags and the manual say the same."""

import argparse
import inspect
import io
from dataclasses import replace

import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.cli import flags
from pyomo_miso.cli.keywords import flag_of
from pyomo_miso.forms.links.direct.sum_rate import is_plain_sum_rate
from pyomo_miso.modeling.builders import model_of
from pyomo_miso.scenarios.judge import can_judge
from pyomo_miso.scenarios.keywords import DEFAULTS, HARDWARE_KEYWORDS, KEYWORDS
from pyomo_miso.scenarios.scenario import MimoScenario, Scenario
from pyomo_miso.sweeps.checks import check_baselines
from pyomo_miso.sweeps.identity import stored_keywords
from tests.support import ROOT
from tests.support.reference import rayleigh

NOT_TAKEN = {
    miso.broadcast_channel: {"serving"},
    miso.interference_channel: {"serving", "rate_splitting", "chains"},
    miso.cellular_network: {"rate_splitting", "chains"},
    miso.uplink_channel: {"serving", "antenna_power", "rate_splitting", "streams"}
    | HARDWARE_KEYWORDS,
}
OF_THE_CHANNEL = {"H", "power", "axes", "cascade", "hops"}
EXAMPLES = {
    "noise": ([1, 2], "1 2"),
    "weights": ([2, 1], "2,1"),
    "alpha": (2, "2"),
    "min_rate": ([0, 0.5], "0 0.5"),
    "unit": ("nat", "nat"),
    "serving": ([0, 0], "0,0"),
    "antenna_power": ([1, 2, 3], "1:1:3"),
    "circuit_power": (2, "2"),
    "amplifier_efficiency": (0.5, "0.5"),
    "rate_splitting": (True, ""),
    "streams": ([1, 2], "1,2"),
    "phase_levels": (4, "4"),
    "sides": ([0, 1], "0,1"),
    "absorbing": (True, ""),
    "fully_connected": (True, ""),
    "group_size": (2, "2"),
    "symmetric": (True, ""),
    "chains": (2, "2"),
}
"""For two users on three antennas, a value that is not the default, and its words after a flag."""


def from_flags(text):
    parser = argparse.ArgumentParser()
    flags.add_shared(parser, "")
    return flags.builder_keywords(parser.parse_args(["--power", "1", *text.split()]))


def stated(name, **keywords):
    """A scenario in which the keyword of this name can stand."""
    if name in HARDWARE_KEYWORDS - {"chains"}:
        beside = {"group_size": 2} if name == "symmetric" else {}
        return Scenario.of_sample("hops", rayleigh(0, 3, 5, 4), 10, beside | keywords)
    if name == "streams":
        return Scenario.of_sample("mimo-bc", rayleigh(0, 2, 2, 3), 10, keywords)
    beside = {"circuit_power": 1} if name == "amplifier_efficiency" else {}
    return Scenario.of_sample("bc", rayleigh(0, 2, 3), 10, beside | keywords)


def written(scenario):
    model, text = model_of(scenario), io.StringIO()
    model.pprint(ostream=text)
    streams = [q._streams for q in model.Q.values()] if isinstance(scenario, MimoScenario) else None
    return text.getvalue(), streams, model.phases._panel if scenario.hardware else None


@pytest.mark.parametrize("builder", NOT_TAKEN)
def test_a_builder_has_the_keywords_and_the_defaults_of_the_table(builder):
    parameters = inspect.signature(builder).parameters
    assert parameters.keys() - OF_THE_CHANNEL == KEYWORDS.keys() - NOT_TAKEN[builder]
    for name in parameters.keys() - OF_THE_CHANNEL - {"serving"}:
        assert parameters[name].default == DEFAULTS[name], name


def test_without_flags_each_keyword_is_at_its_default():
    keywords = from_flags("")
    assert keywords.keys() == KEYWORDS.keys()
    assert not stored_keywords(keywords)
    assert not stated("", **keywords).demands.changed


@pytest.mark.parametrize("name", KEYWORDS)
def test_a_flag_gives_its_keyword(name):
    value, words = EXAMPLES[name]
    assert stored_keywords(from_flags(f"{flag_of(name)} {words}")) == {name: value}


@pytest.mark.parametrize("name", KEYWORDS)
def test_a_keyword_changes_the_model(name):
    usual, changed = stated(name), stated(name, **{name: EXAMPLES[name][0]})
    assert changed.demands.changed - usual.demands.changed == {name}
    assert written(changed) != written(usual) == written(stated(name))


@pytest.mark.parametrize("name", KEYWORDS)
def test_an_array_of_a_wrong_size_is_refused_by_its_keyword(name):
    with pytest.raises(miso.InputError, match=name):
        stated(name, **{name: np.ones(7)})


@pytest.mark.parametrize("name", KEYWORDS)
def test_a_keyword_is_documented(name):
    manual = ROOT / "docs" / "modelling.md"
    assert f"`{name}`" in manual.read_text(encoding="utf-8")
    assert f"{name}: " in miso.broadcast_channel.__doc__ or name == "serving"


def test_the_routes_without_a_model_decline_a_keyword_that_they_do_not_know():
    usual = stated("")
    assert can_judge(usual) and is_plain_sum_rate(usual)
    check_baselines(usual, "bc", {"dpc"})
    further = replace(usual, demands=replace(usual.demands, changed=frozenset({"further"})))
    assert not can_judge(further) and not is_plain_sum_rate(further)
    with pytest.raises(miso.InputError, match="cannot honour anything else"):
        check_baselines(further, "bc", {"dpc"})


@pytest.mark.parametrize(
    ("held", "shape", "keywords"),
    [
        ("bc", (2, 3), {"noise": [1, 2]}),
        ("bc", (2, 4, 3), {"serving": [0, 0]}),
        ("ic", (2, 2, 3), {}),
        ("uplink", (2, 3), {"noise": 2}),
        ("ic", (2, 3, 2), {"serving": "all"}),
        ("surface", (2, 5, 3), {"phase_levels": 2}),
    ],
)
def test_samples_can_share_their_demands(held, shape, keywords):
    first, second = (Scenario.of_sample(held, rayleigh(n, *shape), 10, keywords) for n in (0, 1))
    shared = Scenario.of_further_sample(held, rayleigh(1, *shape), first.demands)
    assert np.array_equal(shared.channel, second.channel)
    assert not np.array_equal(shared.channel, first.channel)
    assert written(shared) == written(second)
