"""A model that the link form does not take is told why."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from tests.support.reference import holds, solve


def test_fallback_is_named(caplog):
    m = miso.broadcast_channel([[1]], 1)
    m.x = pyo.Var()
    m.odd = pyo.Constraint(expr=m.Q[0].trace() + m.x**2 <= np.log(2))
    assert "'odd'" in miso.inspect(m).fallback
    assert holds(m, np.log2(1 + np.log(2)), backend="native") and "'odd'" in caplog.text


def test_a_log_det_is_named_as_out_of_scope():
    m = miso.broadcast_channel([[1, 0.2], [0.3, 1]], 10)
    q = m.Q[0]
    m.utility.expr = pyo.log((1 + q.real[0, 0]) * (1 + q.real[1, 1]) - q.real[1, 0] ** 2)
    with pytest.raises(miso.ModelError, match="several antennas"):
        solve(m)
