"""A lifted problem on Ipopt, with exact first and second derivatives."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import ONE, Array
from pyomo_miso.errors import require
from pyomo_miso.forms.general.engine.lifted import Lifted, State

_ADVICE = (
    "It builds against Ipopt, so first run one of: "
    "apt-get install coinor-libipopt-dev pkg-config liblapack-dev libblas-dev; "
    "brew install ipopt pkg-config; conda install -c conda-forge cyipopt. "
)
_SETTINGS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,
    "tol": 1e-10,
    "acceptable_tol": 1e-8,
    "acceptable_iter": 3,
    "mu_init": 1e-3,
    "max_iter": 200,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
}
_SECOND_TRY = {"mu_strategy": "adaptive"}  # a fixed barrier can jam where a user is switched off
_SOLVED = (0, 1, 3)  # to the tolerance, to the acceptable one, or until steps vanish


def cyipopt() -> ModuleType:
    return require("cyipopt", "ipopt", "misopricing", _ADVICE)


class SmoothProgram(NamedTuple):
    """Maximise objective @ z with lower <= rows @ z <= upper, some levels in z being frozen."""

    objective: Array
    rows: Array
    lower: Array
    upper: Array
    frozen: dict[int, float]


class Answer(NamedTuple):
    x: Array
    multipliers: Array  # [row] the Lagrangian is (objective - multipliers @ rows) @ z
    solved: bool


class Callbacks:
    """What cyipopt calls. Row 0 of `table` is the cost; all rows are scaled to order 1."""

    def __init__(self, lifted: Lifted, program: SmoothProgram, start: Array) -> None:
        self._lifted, self._frozen = lifted, program.frozen
        self._x, self._state = start.copy(), lifted.state(start, program.frozen)
        table = np.vstack([-program.objective, program.rows])
        self.norms = np.linalg.norm(lifted.jacobian(self._state, table), axis=1)
        self.norms[~np.isfinite(self.norms) | (self.norms == 0)] = 1.0
        self._table = table / self.norms[:, None]
        self._pattern = np.nonzero(np.tril(_coupled(lifted, program.frozen)))
        self.interrupted = False
        self._outside = cyipopt().CyIpoptEvaluationError

    def _at(self, x: Array) -> State:
        if (x != self._x).any():
            self._x, self._state = x.copy(), self._lifted.state(x, self._frozen)
        if not (np.isfinite(self._state.z).all() and np.isfinite(self._state.atoms).all()):
            raise self._outside  # of some domain: Ipopt shortens its step
        return self._state

    def objective(self, x: Array) -> float:
        return float(self._table[0] @ self._at(x).z)

    def gradient(self, x: Array) -> Array:
        return self._lifted.jacobian(self._at(x), self._table[0])

    def constraints(self, x: Array) -> Array:
        return self._table[1:] @ self._at(x).z

    def jacobian(self, x: Array) -> Array:
        return self._lifted.jacobian(self._at(x), self._table[1:]).ravel()

    def hessianstructure(self) -> tuple[Array, ...]:
        return self._pattern

    def hessian(self, x: Array, multipliers: Array, factor: float) -> Array:
        try:
            row = np.append(factor, multipliers) @ self._table
            return np.nan_to_num(self._lifted.hessian(self._at(x), row)[self._pattern])
        except KeyboardInterrupt:  # cyipopt passes on the errors of every callback but this one
            self.interrupted = True
            raise

    def intermediate(self, *_: object) -> bool:
        return not (clock.is_over() or self.interrupted)


def _coupled(lifted: Lifted, frozen: dict[int, float]) -> Array:
    """[unknown, unknown] the pairs that share a covariance or a nonlinear function."""
    problem = lifted.problem
    owner = np.repeat(np.arange(len(problem.blocks)), [b.size**2 for b in problem.blocks])
    owner = np.append(owner, len(problem.blocks) + np.arange(len(problem.lower)))
    depends = np.zeros((problem.width, len(problem.blocks) + len(problem.lower)))
    for index, block in enumerate(problem.blocks):
        depends[block.quantities, index] = 1.0
    depends[problem.scalars, len(problem.blocks) :] = np.eye(len(problem.lower))
    together = np.eye(depends.shape[1])
    for slot, atom in enumerate(problem.atoms, problem.first_atom):
        if slot not in frozen:
            depends[slot] = depends[[s for arg in atom.args for s in arg if s != ONE]].any(0)
            together += np.outer(depends[slot], depends[slot]) * (atom.kind != "level")
    return together[np.ix_(owner, owner)] > 0


def maximise(lifted: Lifted, program: SmoothProgram, start: Array) -> Answer:
    """A KKT point of the program, if `solved`."""
    if not lifted.count:
        return Answer(start, np.zeros(len(program.rows)), True)
    problem, free = lifted.problem, np.full(lifted.first_scalar, np.inf)
    # A row that holds no unknown would leave the barrier no interior.
    state = lifted.state(start + 1e-3 * np.sin(1.0 + np.arange(len(start))), program.frozen)
    live = (lifted.jacobian(state, program.rows) != 0).any(1)
    callbacks = Callbacks(lifted, program._replace(rows=program.rows[live]), start)
    norms = callbacks.norms
    solver = cyipopt().Problem(
        lifted.count,
        int(live.sum()),
        callbacks,
        np.append(-free, problem.lower / lifted.sizes),
        np.append(free, problem.upper / lifted.sizes),
        program.lower[live] / norms[1:],
        program.upper[live] / norms[1:],
    )
    for settings in (_SETTINGS, _SECOND_TRY):
        for name, value in settings.items():
            solver.add_option(name, value)
        x, info = solver.solve(start)
        if callbacks.interrupted:
            raise KeyboardInterrupt
        if info["status"] in _SOLVED or clock.is_over():
            break
    multipliers = np.zeros(len(live))
    multipliers[live] = info["mult_g"] * norms[0] / norms[1:]
    sound = bool((abs(x) < 1e50).all())
    return Answer(x if sound else start, multipliers, sound and info["status"] in _SOLVED)
