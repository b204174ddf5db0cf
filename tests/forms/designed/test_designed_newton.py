"""Newton's step on the designed bound, against differences of the smooth function."""

import numpy as np
import pytest

from pyomo_miso.forms.designed.engine.bound.dual import Dual, Proof
from pyomo_miso.forms.designed.engine.bound.region import Region
from pyomo_miso.forms.designed.engine.bound.starts import start
from tests.support.hardware import DEMANDS, HARDWARE, problem_of


@pytest.mark.parametrize("hardware", HARDWARE)
@np.errstate(all="ignore")
def test_a_step_has_the_slope_and_the_curvature_that_differences_give(hardware):
    """Along Newton's step, both equal the fall that it promises, up to their signs."""
    rng = np.random.default_rng(0)
    is_surface = hardware not in ("network", "selection")
    for demand in DEMANDS[HARDWARE.index(hardware) % 3 :: 3] if is_surface else DEMANDS:
        region = Region(problem_of(hardware, demand))
        lower, upper = np.zeros((2, len(region.top))), np.tile(region.top, (2, 1))
        lower[:, region.target_axes] = 0.5
        upper[:, region.design_axes] *= rng.choice([0.4, 1, 1], upper[:, region.design_axes].shape)
        dual, smoothing = Dual.on(region, lower, upper), np.array([0.3, 0.2])
        at = start(dual, np.zeros((2, sum(Proof.sizes(region)))), smoothing)
        for _ in range(2):
            step, fall = dual.step(at, smoothing)
            at = at + step * (0.3 / (1 + np.sqrt(fall / smoothing)))[:, None]
        step, fall = dual.step(at, smoothing)
        h = 1e-3 / np.sqrt(fall / smoothing).max()
        back, here, ahead = (dual.evaluate(at + t * step, smoothing).smooth for t in (-h, 0, h))
        assert (fall > 0).all()
        assert (back - ahead) / (2 * h) == pytest.approx(fall, rel=1e-3), demand
        assert (back + ahead - 2 * here) / h**2 == pytest.approx(fall, rel=1e-2), demand
