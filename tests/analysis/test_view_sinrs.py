"""The SINRs and rates beside a point are right or are dashes, however the model spells them."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from tests.support import DATA
from tests.support.reference import rayleigh

H, BEAMS = rayleigh(0, 2, 3), rayleigh(1, 2, 3)
FAINT, OTHER = 0.2 * rayleigh(2, 2, 3), 0.3 * rayleigh(3, 2, 3)  # further receivers of each beam
USERS = (0, 1)
log = miso.log2


def true_sinrs(channels=H, distortion=0.0, noise=1.0, cancelled=0.0):
    heard = abs(channels @ BEAMS.T) ** 2
    own = heard.diagonal()
    return own / (noise + (1 - cancelled) * (heard.sum(1) - own) + distortion * own)


class Paper:
    """The symbols of a paper, for two beams that have the values BEAMS."""

    def __init__(self, component=miso.Beamformer, marked=False):
        self.m, self.marked = pyo.ConcreteModel(), marked
        self.m.w = component(USERS, antennas=3)
        self.m.rows = pyo.ConstraintList()
        for w, beam in zip(self.m.w.values(), BEAMS, strict=True):
            w.set_matrix(np.outer(beam, beam.conj()))
        self.power = self.m.w[0].trace() + self.m.w[1].trace()
        self.m.power = pyo.Constraint(expr=self.power <= 20)

    def added(self, component):
        self.m.add_component(f"c{len(self.m.component_map())}", component)
        return component

    def var(self):
        return self.added(pyo.Var(bounds=(0, 9), initialize=0.5))

    def s(self, k, h=H):
        return self.m.w[k].gain(h[k])

    def i(self, k, h=H):
        leak = self.m.w[1 - k].gain(h[k])
        return self.added(miso.Interference(expr=leak)) if self.marked else leak

    def sinr(self, k, h=H):
        return self.s(k, h) / (1 + self.i(k, h))

    def rate(self, k, h=H):
        return log(1 + self.sinr(k, h))

    def two_logs(self, k, h=H):
        return log(1 + self.i(k, h) + self.s(k, h)) - log(1 + self.i(k, h))

    def short_rate(self, k, h=H):
        return self.rate(k, h) - 0.2 * pyo.sqrt(1 - (1 + self.sinr(k, h)) ** -2)

    def defined(self, expression, at_its_value=False):
        variable = self.var()
        if at_its_value:
            variable.set_value(pyo.value(expression), skip_validation=True)
        self.m.rows.add(variable == expression)
        return variable

    def model(self, spelling):
        """A spelling gives a user's constraints, and the terms that are maximised."""
        terms = []
        for k in USERS:
            parts = spelling(self, k)
            for part in parts if isinstance(parts, tuple) else [parts]:
                (self.m.rows.add if part.is_logical_type() else terms.append)(part)
        self.m.goal = pyo.Objective(expr=sum(terms) if terms else -self.power, sense=pyo.maximize)
        return self.m


PLAIN = {
    "rate": lambda p, k: p.rate(k),
    "pre-log factor": lambda p, k: 0.5 * p.rate(k),
    "time share": lambda p, k: p.var() * p.rate(k),
    "floor": lambda p, k: p.sinr(k) >= 2,
    "weighted floor": lambda p, k: p.sinr(k) / 3 >= p.var(),
    "range": lambda p, k: pyo.inequality(1, p.sinr(k), 9),
    "negated": lambda p, k: -p.s(k) / (1 + p.i(k)) <= -2,
    "decibels": lambda p, k: 10 * pyo.log10(p.sinr(k)),
    "reciprocal": lambda p, k: log(1 + p.s(k) * (1 + p.i(k)) ** -1),
    "physical units": lambda p, k: log(1 + 1e-13 * p.s(k) / (1e-13 + 1e-13 * p.i(k))),
    "two logarithms": lambda p, k: p.two_logs(k),
    "received over base": lambda p, k: log((1 + p.i(k) + p.s(k)) / (1 + p.i(k))),
    "mse": lambda p, k: -1 / (1 + p.sinr(k)),
    "base over received": lambda p, k: -(1 + p.i(k)) / (1 + p.i(k) + p.s(k)),
    "mse ceiling": lambda p, k: 1 - p.s(k) / (1 + p.i(k) + p.s(k)) <= 0.3,
    "weighted mse": lambda p, k: 3 * p.s(k) / (1 + p.i(k) + p.s(k)),
    "inverse": lambda p, k: (1 + p.i(k)) / p.s(k) <= 0.5,
    "rate by its mse": lambda p, k: -log(1 - p.s(k) / (1 + p.i(k) + p.s(k))),
    "short packets": lambda p, k: p.short_rate(k),
    "demand": lambda p, k: -((3 - p.rate(k)) ** 2),
    "efficiency": lambda p, k: p.rate(k) / (1 + p.power),
    "variable": lambda p, k: log(1 + p.defined(p.sinr(k))),
    "own floor multiplied out": lambda p, k: (p.rate(k), p.s(k) >= 2 * (1 + p.i(k))),
    "secrecy": lambda p, k: p.rate(k) - p.rate(k, FAINT),
    "secrecy in four logarithms": lambda p, k: p.two_logs(k) - p.two_logs(k, FAINT),
    "secrecy in one logarithm": lambda p, k: log((1 + p.sinr(k)) / (1 + p.sinr(k, FAINT))),
    "secrecy of short packets": lambda p, k: p.short_rate(k) - p.short_rate(k, FAINT),
    "eavesdropper's ceiling": lambda p, k: (p.sinr(k) >= 2, p.sinr(k, FAINT) <= 0.1),
    "eavesdropper's range": lambda p, k: (p.rate(k), pyo.inequality(0, p.sinr(k, FAINT), 0.1)),
    "eavesdropper's variable": lambda p, k: p.rate(k) - p.defined(p.rate(k, FAINT)),
    "eavesdropper's mse": lambda p, k: (p.rate(k), 1 / (1 + p.sinr(k, FAINT)) >= 0.9),
    "harvested power": lambda p, k: (p.rate(k), p.s(k, FAINT) + p.i(k, FAINT) >= 0.1),
    "one beam's echo": lambda p, k: (p.rate(k), p.s(k, FAINT) >= 0.1),
    "power order": lambda p, k: (p.rate(k), p.m.w[0].trace() >= p.m.w[1].trace() + 0.1),
    "own floor": lambda p, k: (p.two_logs(k), 2 * p.s(k) / (2 + 2 * p.i(k)) >= 1),
    "error rate": lambda p, k: -pyo.exp(-0.1 * p.sinr(k)),
    "harvester's curve": lambda p, k: p.rate(k) + p.s(k, FAINT) / (2 + p.s(k, FAINT)),
    "gain per watt": lambda p, k: (p.sinr(k) >= 2, p.s(k, FAINT) / (1 + p.power)),
    "leakage floor": lambda p, k: (p.sinr(k) >= 2, p.s(k) / (9 + p.s(k, OTHER)) >= 0.1),
    "echo over clutter": lambda p, k: (
        p.sinr(k) >= 2,
        p.s(k, FAINT) / (1 + p.s(k, OTHER) + p.i(k, OTHER)) >= 0.1,
    ),
}
OWN, CROSS = (abs((h * W).sum(1)) ** 2 for h, W in ((H, BEAMS), (OTHER, BEAMS[::-1])))
WEAKEST = np.minimum(true_sinrs(), true_sinrs(OTHER))
OTHERS = {
    "multicast": (lambda p, k: (p.sinr(k) >= 1, p.sinr(k, OTHER) >= 1), WEAKEST),
    "max-min multicast": (
        lambda p, k: (t := p.var(), p.rate(k) >= t, p.rate(k, OTHER) >= t, p.sinr(k) >= 1),
        WEAKEST,
    ),
    "path losses": (
        lambda p, k: log(1 + 2 * p.s(k) / (1 + 0.3 * p.i(k, OTHER))),
        2 * OWN / (1 + 0.3 * CROSS),
    ),
    "interference as a variable": (
        lambda p, k: log(1 + p.s(k) / (1 + p.defined(p.i(k), at_its_value=True))),
        true_sinrs(),
    ),
    "jamming from the budget": (
        lambda p, k: (p.power + (z := p.var()) <= 30, log(1 + p.s(k) / (1 + p.i(k) + z))),
        true_sinrs(noise=1.5),
    ),
    "short multicast": (lambda p, k: (p.short_rate(k) >= 1, p.short_rate(k, OTHER) >= 1), WEAKEST),
    "no interference": (lambda p, k: log(1 + p.s(k) / 2), true_sinrs(noise=2, cancelled=1)),
    "imperfect cancellation": (
        lambda p, k: log(1 + p.s(k) / (1 + 0.1 * p.i(k))),
        true_sinrs(cancelled=0.9),
    ),
    "distortion": (
        lambda p, k: p.s(k) / (1 + p.i(k) + 0.05 * p.s(k)) >= 2,
        true_sinrs(distortion=0.05),
    ),
    "signal lost as distortion": (
        lambda p, k: log(1 + 0.9 * p.s(k) / (1 + p.i(k) + 0.1 * p.s(k))),
        0.9 * true_sinrs(distortion=0.1),
    ),
    "distortion alone": (
        lambda p, k: log(1 + p.s(k) / (1 + 0.05 * p.s(k))),
        true_sinrs(distortion=0.05, cancelled=1),
    ),
    "channel errors": (
        lambda p, k: p.s(k) / (1 + p.i(k) + 0.05 * p.power) >= 2,
        true_sinrs(noise=1 + 0.05 * np.linalg.norm(BEAMS) ** 2),
    ),
    "split power": (
        lambda p, k: log(1 + p.s(k) / (1 + p.i(k) + 1 / p.var())),
        true_sinrs(noise=3),
    ),
}
DOUBTFUL = {
    "multiplied out": lambda p, k: p.s(k) >= 2 * (1 + p.i(k)),
    "gap beside the ratio": lambda p, k: log(1 + p.sinr(k) / 4),
    "gap above": lambda p, k: log(1 + 0.25 * p.s(k) / (1 + p.i(k))),
    "gap below": lambda p, k: log(1 + p.s(k) / (4 * (1 + p.i(k)))),
    "gap in two logarithms": lambda p, k: log(1 + p.i(k) + p.s(k) / 4) - log(1 + p.i(k)),
    "harvester or user": lambda p, k: p.rate(k) + log(1 + 0.01 * p.s(k, FAINT)),
    "other user's cone": lambda p, k: (
        p.rate(k),
        pyo.sqrt(p.s(k, OTHER)) >= 2 * pyo.sqrt(1 + p.i(k, OTHER)),
    ),
    "weight above": lambda p, k: 3 * p.s(k) / (1 + p.i(k)),
    "combined branches": lambda p, k: log(1 + p.sinr(k) + p.sinr(k, OTHER)),
    "leakage": lambda p, k: log(1 + p.s(k) / (1 + p.m.w[k].gain(H[1 - k]))),
    "gain per watt": lambda p, k: p.s(k) / (1 + p.m.w[k].trace()),
    "eavesdropper alone": lambda p, k: (p.s(k) >= 2 * (1 + p.i(k)), p.sinr(k, FAINT) <= 0.1),
    "eavesdropper held": lambda p, k: (p.sinr(k) >= 2, p.sinr(k, FAINT) == 0.1),
    "other user multiplied out": lambda p, k: (p.rate(k), p.s(k, OTHER) >= 1 + p.i(k, OTHER)),
    "other user's target": lambda p, k: (p.rate(k), p.s(k, OTHER) >= p.var() * (1 + p.i(k, OTHER))),
    "error rate's factor above": lambda p, k: -pyo.exp(-0.1 * p.s(k) / (1 + p.i(k))),
    "a rate and a floor": lambda p, k: (p.rate(k), p.sinr(k, OTHER) >= 1),
    "radar beside a floor": lambda p, k: (p.sinr(k) >= 4, p.sinr(k, FAINT)),
    "radar's variable": lambda p, k: (p.sinr(k) >= 4, t := p.var(), p.sinr(k, FAINT) >= t),
    "harvester beside a floor": lambda p, k: (p.s(k) >= 1, log(1 + p.s(k, FAINT))),
    "harvester's floor": lambda p, k: (p.sinr(k) >= 1, log(1 + p.s(k, FAINT)) >= 0.1),
    "mean over samples": lambda p, k: (p.rate(k) + p.rate(k, OTHER)) / 2,
    "floor on a mean": lambda p, k: p.rate(k) + p.rate(k, OTHER) >= 1,
    "slack": lambda p, k: ((i := p.var()) >= p.i(k), log(1 + p.s(k) / (1 + i))),
    "slack's root": lambda p, k: ((b := p.var()) >= pyo.sqrt(p.i(k)), p.s(k) / (1 + b**2) >= 1),
    "weight between cells": lambda p, k: 3 * p.s(k) / (1 + p.i(k, OTHER)),
    "target between cells": lambda p, k: p.s(k) / 3 / (1 + p.i(k, OTHER)) >= p.var(),
    "target and path losses": lambda p, k: 2 * p.s(k) / 3 / (1 + 0.3 * p.i(k, OTHER)) >= p.var(),
    "share of the band": lambda p, k: (x := p.var()) * log(1 + p.s(k) / x),
}
CASES = {name: (spelling, true_sinrs()) for name, spelling in PLAIN.items()} | OTHERS
CASES |= {f"dash: {name}": (spelling, np.full(2, np.nan)) for name, spelling in DOUBTFUL.items()}


@pytest.mark.parametrize("name", CASES)
def test_each_spelling_shows_the_users_sinr_or_a_dash(name):
    spelling, truth = CASES[name]
    for paper in (Paper(), Paper(miso.Covariance), Paper(miso.Covariance, marked=True)):
        view = miso.solution(paper.model(spelling))
        assert view.sinr == pytest.approx(truth, nan_ok=True)
        assert view.rates == pytest.approx(np.log2(1 + truth), nan_ok=True)
        assert ("sinr=" in str(view)) == (name.startswith("dash"))


def test_noma_shows_the_weaker_decoder_of_the_first_stream():
    p = Paper()
    first = p.var()
    for h in (H, OTHER):
        p.m.rows.add(first <= p.two_logs(0, h))
    p.m.goal = pyo.Objective(expr=first + log(1 + p.m.w[1].gain(H[0])), sense=pyo.maximize)
    assert miso.solution(p.m).sinr == pytest.approx([WEAKEST[0], abs(H[0] @ BEAMS[1]) ** 2])


def test_a_single_user_keeps_its_snr_beside_a_harvesters_floor():
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer(antennas=3)
    m.w.set_vector(BEAMS[0])
    m.harvest = pyo.Constraint(expr=m.w.gain(FAINT[0]) >= 0.1)
    m.rate = pyo.Objective(expr=log(1 + m.w.gain(H[0])), sense=pyo.maximize)
    assert miso.solution(m).sinr == pytest.approx(OWN[:1])


def test_a_name_with_a_leading_underscore_stays_in_the_legend():
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer(["_near", "far"], antennas=3)
    for w, beam in zip(m.w.values(), BEAMS, strict=True):
        w.set_vector(beam)
    m.power = pyo.Objective(expr=miso.norm(m.w) ** 2)
    legend = miso.solution(m).plot_beams().axes[0].get_legend()
    assert [text.get_text() for text in legend.texts] == ["user _near", "user far"]


def test_sinrs_can_be_named_in_several_ways():
    p = Paper()
    m = p.model(DOUBTFUL["multiplied out"])
    m.ratio = pyo.Expression(USERS, rule=lambda m, k: p.sinr(k))
    for given in (m.ratio, [p.sinr(0), p.sinr(1)], {"w[1]": m.ratio[1], m.w[0]: p.sinr(0)}):
        assert miso.solution(m, sinr=given).sinr == pytest.approx(true_sinrs())
    partly = miso.solution(m, sinr=[None, p.sinr(1)])
    assert partly.sinr == pytest.approx([np.nan, true_sinrs()[1]], nan_ok=True)

    for w in m.w.values():  # a score is of its own beams, whatever the model holds
        w.set_vector(np.zeros(3))
    for given in (m.ratio, [p.sinr(0), p.sinr(1)]):
        assert miso.score(m, BEAMS, sinr=given, node_limit=1).sinr == pytest.approx(true_sinrs())
    text = str(miso.score(m, BEAMS, node_limit=1))
    assert "rate - bit, SINR -" in text and "sinr=" in text


def test_badly_named_sinrs_are_refused():
    p = Paper()
    m = p.model(PLAIN["rate"])
    for given, words in (
        ([p.sinr(0)], "each of the 2 beams"),
        ({2: p.sinr(0)}, "key 2"),
        ([3.0, 4.0], r"w\[0\] must be"),
        (["a", "b"], "must be"),
        ([p.sinr(0), p.sinr(1) >= 1], r"w\[1\] must be"),
        ([p.sinr(0), m.clone().w[1].trace()], "this model's"),
    ):
        with pytest.raises(miso.InputError, match=words):
            miso.solution(m, sinr=given)


@pytest.mark.parametrize(
    ("stated", "use"),
    [
        (lambda p, k: p.sinr(k), DOUBTFUL["multiplied out"]),
        (lambda p, k: p.sinr(k), lambda p, k: log(1 + p.m.sinr[k] / 4)),
        (lambda p, k: p.sinr(k, FAINT), lambda p, k: p.rate(k) - log(1 + p.m.sinr[k])),
        (lambda p, k: p.sinr(1 - k), lambda p, k: log(1 + p.m.sinr[k])),
        (lambda p, k: 1 + p.sinr(k), lambda p, k: log(p.m.sinr[k])),
        (lambda p, k: p.s(k), PLAIN["rate"]),
    ],
)
def test_an_expression_called_sinr_counts_only_if_it_is_the_beams_own(stated, use):
    p = Paper()
    p.m.sinr = pyo.Expression(USERS, rule=lambda m, k: stated(p, k))
    assert miso.solution(p.model(use)).sinr == pytest.approx(true_sinrs())


def test_a_dash_on_one_carrier_is_not_taken_for_off():
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance([0], [0, 1], antennas=1)
    m.floor = pyo.Constraint(expr=m.Q[0, 1].trace() >= 1)
    m.rate = pyo.Objective(expr=log(1 + m.Q[0, 0].trace()), sense=pyo.maximize)
    for q in m.Q.values():
        q.set_matrix([[10]])
    view = miso.solution(m)
    assert "10.00      -" in str(view)
    assert view.table().isna().iloc[0].to_dict() == {
        "rate": True,
        "power": False,
        "sinr_db": True,
        "carriers": True,
    }


def built(**keywords):
    m = miso.broadcast_channel(H, 20, **keywords)
    for k in USERS:
        m.Q[k].set_matrix(np.outer(BEAMS[k], BEAMS[k].conj()))
    return m


@pytest.mark.parametrize("unit", ["bit", "nat"])
@pytest.mark.parametrize("splitting", [False, True])
def test_a_builder_keeps_its_unit_in_every_copy(splitting, unit):
    m = miso.broadcast_channel(H, 20, unit=unit, rate_splitting=splitting)  # all beams are silent
    earlier = m.clone()
    del earlier.Q._unit  # as an earlier release has pickled it
    for copy in (m, m.clone(), pickle.loads(pickle.dumps(m)), earlier):
        assert miso.solution(copy).unit == unit
    found = miso.score(m, [*BEAMS, FAINT[0]] if splitting else BEAMS, node_limit=1)
    assert found.unit == unit
    assert found.rates[:2] == pytest.approx(
        np.log1p(true_sinrs()) / np.log({"bit": 2}.get(unit, np.e))
    )


def test_the_first_releases_pickle_shows_its_own_rates():
    m = pickle.loads((DATA / "model-1.pickle").read_bytes())
    for q in m.Q.values():
        q.set_matrix(np.ones((q.antennas,) * 2))
    assert miso.solution(m).rates == pytest.approx([rate() for rate in m.rate.values()])


def test_an_edited_builder_shows_what_it_now_states():
    m = built()
    m.extra = pyo.Param(initialize=0.0, mutable=True)
    for k in USERS:
        m.i[k, 0].expr += m.extra
    m.extra = 2.0
    m.spy = pyo.Constraint(expr=m.Q[0].gain(FAINT[0]) / (1 + m.Q[1].gain(FAINT[0])) == 0.1)
    assert miso.solution(m).sinr == pytest.approx(true_sinrs(noise=3))

    m = built()  # its own `sinr` is left behind here
    m.utility.expr = sum(log(1 + m.Q[k].gain(H[k]) / (5 + m.i[k, 0])) for k in USERS)
    assert miso.solution(m).sinr == pytest.approx(true_sinrs(noise=5))


def test_a_beam_added_to_rate_splitting_is_not_the_common_one():
    m = built(unit="nat", rate_splitting=True)
    m.radar = miso.Covariance(antennas=3)
    m.echo = pyo.Constraint(expr=m.radar.gain(FAINT[0]) >= 1)
    m.common[1, 0].value = 0.25
    view = miso.solution(m)
    assert view.names == ["Q[0,0]", "Q[1,0]", "radar"]
    assert view.rates == pytest.approx([*np.log1p(true_sinrs()) + [0, 0.25], np.nan], nan_ok=True)


@pytest.mark.parametrize("ordered", [lambda sinr: sinr, lambda sinr: log(1 + sinr)])
def test_a_condition_for_sic_leaves_the_users_own_sinr(ordered):
    p = Paper()
    at_the_other_user = p.m.w[0].gain(H[1]) / (1 + p.s(1))
    p.m.rows.add(ordered(at_the_other_user) >= ordered(p.sinr(0)))
    p.m.goal = pyo.Objective(expr=p.rate(0) + log(1 + p.s(1)), sense=pyo.maximize)
    assert miso.solution(p.m).sinr == pytest.approx([true_sinrs()[0], true_sinrs(cancelled=1)[1]])


def test_one_eavesdropper_of_all_beams_in_differences_of_logarithms():
    p, eavesdropper = Paper(), np.array([FAINT[0], FAINT[0]])
    secrecy = sum(p.two_logs(k) - p.two_logs(k, eavesdropper) for k in USERS)
    p.m.goal = pyo.Objective(expr=secrecy, sense=pyo.maximize)
    assert miso.solution(p.m).sinr == pytest.approx(true_sinrs())


@pytest.mark.parametrize("floor", [lambda s, i: 2 * i / s <= 1, lambda s, i: s / (2 * i) >= 1])
def test_a_target_beside_scalar_powers_is_no_part_of_the_sinr(floor):
    m = pyo.ConcreteModel()
    m.p = pyo.Var(USERS, bounds=(0.01, 1), initialize=0.5)
    m.floor = pyo.Constraint(USERS, rule=lambda m, k: floor(3 * m.p[k], 0.1 + 0.2 * m.p[1 - k]))
    m.power = pyo.Objective(expr=m.p[0] + m.p[1])
    assert np.isnan(miso.solution(m).sinr).all()
