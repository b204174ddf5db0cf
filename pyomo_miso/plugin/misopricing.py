"""misopricing: interference pricing from one or many starts."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import count, islice
from typing import Any

import numpy as np
from pyomo.common.config import ConfigDict
from pyomo.core import Expression
from pyomo.core.base.block import BlockData

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.endings import Halt
from pyomo_miso.base.inputs import finite_array
from pyomo_miso.base.rank import RANK_LOSS
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.errors import InputError
from pyomo_miso.forms.base import Reading
from pyomo_miso.forms.general import form as general
from pyomo_miso.forms.general.engine.feasible import inner_point, random_point
from pyomo_miso.forms.general.engine.problem import Point
from pyomo_miso.forms.general.form import GeneralReading
from pyomo_miso.modeling.components import Interference
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.pricing.algorithm import Iteration, PricingSettings, Run
from pyomo_miso.pricing.ipopt import cyipopt
from pyomo_miso.pricing.step import Stepper
from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.reading.judge import several_beams
from pyomo_miso.reading.program import Row
from pyomo_miso.reading.symbols import Gain
from pyomo_miso.solving.judging import judged
from pyomo_miso.solving.log import SolverLog
from pyomo_miso.solving.outcome import Outcome
from pyomo_miso.version import __version__

_GENEROUS = 100.0
"""An assumed limit on the power is this multiple of that of the starting points."""


def require(config: ConfigDict) -> None:
    cyipopt()


def optimise(
    model: BlockData, reading: Reading[Any], config: ConfigDict, log: SolverLog
) -> Outcome:
    cyipopt()
    smooth = _smooth(reading, log)
    structure, sense = smooth.structure, reading.program.sense
    atoms, first = structure.problem.atoms, structure.problem.first_atom
    names = [atoms[slot - first].name for slot in structure.levels]
    levels = _per_level(model, names, config, "initial_interference", structure.noise)
    prices = _per_level(model, names, config, "initial_prices", 1 / structure.noise)
    given = config.initial_prices is not None or config.initial_interference is not None
    stepper = Stepper(structure)
    settings = PricingSettings(config.interference_tol, config.price_tol, config.max_iter)
    log.say(f"misopricing {__version__}, mode {config.mode}, {len(names)} priced levels")
    log.say(f"{'start':>5} {'step':>5} {'objective':>16} {'levels move':>12} prices move")
    runs: list[Run] = []

    def watch(record: Iteration) -> None:
        log.say(
            f"{len(runs):5d} {len(runs[-1].history):5d} {sense * record.value:16.9g} "
            f"{record.level_change:12.2e} {record.price_change:11.2e}"
        )

    rng = np.random.default_rng(config.seed)
    starts = islice(_starts(reading, smooth, config, rng), config.multistart)
    try:
        with one_blas_thread(), np.errstate(all="ignore"):
            for point in () if structure.ranges.empty else starts:
                runs.append(run := Run(stepper, settings, watch))
                if config.mode == "safeguarded":
                    run.safeguarded(point, (levels, prices) if given and not runs[1:] else None)
                elif runs[1:]:
                    spread = 10 ** rng.uniform(-5, 0, len(names))
                    run.printed(point, structure.noise, spread / structure.noise)
                else:
                    run.printed(point, *_opening(stepper, point, config, levels, prices))
                if run.halt is Halt.TIME:
                    break
    except KeyboardInterrupt:
        runs.append(Run(stepper, settings, watch))
    outcome = _outcome(runs or [Run(stepper, settings, watch, Halt.NO_START)], smooth, names)
    return judged(smooth, _with_single_beams(reading, outcome), log)


def _smooth(reading: Reading[Any], log: SolverLog) -> GeneralReading:
    """Pricing needs a limit on the power. A model with only a cost on it gets a generous one."""
    program = reading.program
    try:
        return general.read(program)
    except ModelError:
        if reading.has_power_limit:
            raise
    with clock.allowing(0.0):  # rough points will do
        starts = reading.starting_points()
    limit = _GENEROUS * max(
        sum(np.vdot(v, v).real for v in factors.values()) + sum(map(abs, scalars.values()))
        for factors, scalars in starts
    )
    log.say(f"The model has no limit on the power, so pricing holds it under {limit:.3g}")
    traces = [Affine(linear={Gain(matrix, None): 1.0}) for matrix in program.matrices]
    spent = total([*traces, *map(Affine.of, reading.powers)])
    row = Row(spent, "the assumed limit on the power", -math.inf, float(limit))
    return general.read(replace(program, rows=(*program.rows, row)))


def _per_level(
    model: BlockData, names: list[str], config: ConfigDict, option: str, default: Array
) -> Array:
    """An option's value for each priced level."""
    if (given := config[option]) is None:
        return default
    components = (c for c in model.component_objects(Expression) if isinstance(c, Interference))
    marked = {level.name: level for component in components for level in component.values()}
    if isinstance(given, Mapping):
        table = {}
        for key, number in given.items():
            if hasattr(key, "name") or key in marked:
                matches = [name for name in marked if name == getattr(key, "name", key)]
            else:
                matches = [name for name, level in marked.items() if level.index() == key]
            if len(matches) != 1:
                raise InputError(
                    f"Option '{option}': the key {str(key)!r} does not name one interference "
                    f"level. Use these names: {', '.join(marked)}."
                )
            table[matches[0]] = number
    else:
        numbers = finite_array(given, f"Option '{option}'", float).ravel()
        if len(numbers) not in (1, len(marked)):
            raise InputError(
                f"Option '{option}' has {len(numbers)} numbers; give one, or one for each of the "
                f"{len(marked)} interference levels."
            )
        table = dict(zip(marked, np.broadcast_to(numbers, len(marked)), strict=True))
    chosen = [table.get(name, other) for name, other in zip(names, default, strict=True)]
    return finite_array(chosen, f"Option '{option}'", float)


def _opening(
    stepper: Stepper, point: Point, config: ConfigDict, levels: Array, prices: Array
) -> tuple[Array, Array]:
    """The first levels and prices of the printed mode; a warm start supplies those not given."""
    if config.warmstart and config.initial_interference is None:
        levels = stepper.levels(point)
    if config.warmstart and config.initial_prices is None:
        step = stepper.priced(point, levels)
        prices = step.prices if step else prices
    return levels, prices


def _starts(
    reading: Reading[Any], smooth: GeneralReading, config: ConfigDict, rng: np.random.Generator
) -> Iterator[Point]:
    if config.warmstart:
        yield smooth.point(smooth.program.present())
    with clock.allowing(math.inf):
        known = reading.starting_points() if config.mode == "safeguarded" else []
    yield from map(smooth.point, known) if known else [inner_point(smooth.structure)]
    yield from (random_point(smooth.structure, rng) for _ in count())


def _outcome(runs: list[Run], smooth: GeneralReading, names: list[str]) -> Outcome:
    """The best run; among those that tie, one that converged."""
    top = max(run.value for run in runs)
    tied = [run for run in runs if math.isclose(run.value, top, rel_tol=1e-8)]
    best = next((run for run in tied if run.halt is Halt.CONVERGED), tied[0])
    halt = Halt.INTERRUPTED if runs[-1].halt is Halt.INTERRUPTED else best.halt

    def named(values: Array) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    history = [
        {
            "objective": smooth.program.sense * r.value if r.value > -math.inf else None,
            "interference": named(r.levels),
            "prices": named(r.prices),
            "interference_change": r.level_change,
            "price_change": r.price_change,
        }
        for r in best.history
    ]
    extra = {
        "converged": halt is Halt.CONVERGED,
        "iterations": len(history),
        "starts": len(runs),
        "prices": named(best.history[-1].prices) if history else {},
        "history": history,
    }
    if best.point is None:
        return Outcome(halt, f"{halt.value}; no feasible point found", top, None, None, extra)
    return Outcome(halt, halt.value, best.value, None, smooth.solution(best.point), extra)


def _with_single_beams(reading: Reading[Any], outcome: Outcome) -> Outcome:
    """A `Beamformer` was priced as a covariance of any rank. Make it one beam."""
    if outcome.solution is None or not several_beams(outcome.solution):
        return outcome
    enough = outcome.value - RANK_LOSS * abs(outcome.value)
    with clock.allowing(math.inf), one_blas_thread(), np.errstate(all="ignore"):
        start = reading.point(outcome.solution)
        value, point = reading.single_beams(start, enough)
    if value == -math.inf:
        message = "no feasible point of rank one was found"
        return outcome._replace(stop=Halt.FAILED, message=message, value=value, solution=None)
    return outcome._replace(value=value, solution=reading.solution(point))
