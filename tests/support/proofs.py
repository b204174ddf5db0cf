"""Certificates to test with: those of a solve, the stored ones, and small ones built by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from tests.support import DATA
from tests.support.reference import solve

SIGNAL, FIRST_LIMIT = 1, 4
FIRST, SECOND, TRACE = [1, 0], [0, 1], [0, 0]


def one_link(terms, budgets, beam=(), value=-np.inf):
    """Maximise one rate on two antennas, and claim no bound. A term is (form, weight, vector)."""
    forms, weights, vectors = zip(*terms, strict=True)
    rows = 2 + len(budgets)
    lists = {
        "version": 2,
        "size": [2],
        "vectors": np.array([vectors], dtype=complex),
        "whole": [[not any(vector) for vector in vectors]],
        "weights": np.array([weights], dtype=float),
        "form": [forms],
        "level": [0],
        "steady": [0.0],
        "binary": [False],
        "function": ["rate"],
        "parameter": [0.0],
        "floor": [0.0],
        "top": [np.inf],
        "values": np.eye(rows, 1),
        "arguments": np.zeros((rows, 1)),
        "constant": [0.0, 1.0, *budgets],
        "equal": [False] * rows,
        "ratio": False,
        "offset": 0.0,
        "sense": 1,
        "names": ["Q"],
        "variable_names": ["user"],
        "row_names": ["rate", "one", *(f"limit[{k}]" for k in range(len(budgets)))],
        "beams": np.array(beam, dtype=complex).reshape(-1, 2, 1),
        "value": value,
        "bound": np.inf,
        "upper": [0.0],
        "axis": [-1],
        "point": [0.0],
        "proof": [-1],
        "covariance_carrier": [0],
        "level_carrier": [0],
        "split_prices": np.zeros((0, rows)),
    }
    lists |= dict.fromkeys(["scalars", "multipliers"], np.zeros(0))
    lists |= dict.fromkeys(["axes", "starts"], np.zeros(0, dtype=int))
    lists |= dict.fromkeys(["split_lower", "split_upper"], np.zeros((0, 1)))
    return {name: np.array(entries) for name, entries in lists.items()}


def certified(model, folder, **options):
    """The certificate's arrays, after checking that it proves what the solve reported."""
    results = solve(model, certificate=folder / "proof.npz", **{"backend": "native"} | options)
    verdict = miso.verify(folder / "proof.npz")
    assert verdict, verdict.message
    ends = results.problem.lower_bound, results.problem.upper_bound
    value, bound = ends[:: int(-results.problem.sense)]
    if "T_0" in verdict.problem:  # the file has the value of the table, which lies just above
        value = pytest.approx(value, rel=1e-6)
    if "the share from" in verdict.problem:  # likewise, a share is raised by 1e-9
        value = pytest.approx(value, rel=1e-8)
    assert (verdict.value, verdict.bound) == (value, bound)
    if pyo.check_optimal_termination(results):
        assert abs(verdict.bound - verdict.value) <= 1e-3
    return dict(np.load(folder / "proof.npz"))


def judge(arrays, folder, **changes):
    np.savez(folder / "forged.npz", **arrays | changes)
    return miso.verify(folder / "forged.npz")


def rescaled(model):
    """With each constraint at another scale, and in the opposite order."""
    rows = list(model.component_data_objects(pyo.Constraint, active=True, descend_into=False))
    model.again = pyo.ConstraintList()
    for k, row in enumerate(reversed(rows)):
        scale = (300, 0.007)[k % 2]
        lower, upper = (None if end is None else scale * end for end in (row.lb, row.ub))
        body = scale * row.body
        model.again.add(body == upper if row.equality else (lower, body, upper))
        row.deactivate()
    return model


def sample(name):
    return dict(np.load(DATA / f"certificate-{name}.npz"))


def unsolved(arrays):
    empty = {name: arrays[name][:0] for name in ("beams", "choice", "precoders") if name in arrays}
    return arrays | empty | {"value": -np.inf * arrays["sense"], "bound": np.inf * arrays["sense"]}


def with_entry(name, place, number):
    """Return a forgery, which gives a certificate's array `name` another number in one place."""

    def change(proof):
        array = proof[name].copy()
        array[place] = number
        return {name: array}

    return change
