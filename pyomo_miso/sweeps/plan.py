"""One call of `sweep`, checked and laid out as tasks."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.direct.parameters import KEYWORDS
from pyomo_miso.errors import InputError
from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.modeling.builders import objective_name
from pyomo_miso.sweeps.cases import Case, in_words
from pyomo_miso.sweeps.fingerprint import fingerprint
from pyomo_miso.sweeps.identity import source_of, stored_keywords
from pyomo_miso.sweeps.job import CAPACITY, NAMES, PRECODERS, SOLVERS, Job, Problem
from pyomo_miso.sweeps.tasks import Key, Task, linear_power

Method = str | Callable[..., ArrayLike] | Beamformers


@dataclass(frozen=True)
class Plan:
    """Each method is to run on each sample of each case, at each power."""

    cases: dict[str, Case]
    samples: int
    powers_db: list[float]
    dbm: bool
    methods: dict[str, Method]  # by label
    keywords: dict[str, Any]  # those of the builder that are the same in all cases
    model: Callable[..., Any] | None
    job: Job

    @property
    def size(self) -> int:
        """The number of solves."""
        return len(self.cases) * self.samples * len(self.powers_db) * len(self.methods)

    @cached_property
    def sources(self) -> dict[str, str]:
        """A digest of each method, by label."""
        pricing = self.job.options.get("pricing", {})
        return {
            label: source_of(method, pricing, label in self.job.rescaled)
            for label, method in self.methods.items()
        }

    @cached_property
    def problem(self) -> str | dict[str, Any]:
        """The builder's keywords, or a digest of the model function."""
        return fingerprint(self.model) if self.model else stored_keywords(self.keywords)

    @property
    def objective(self) -> str:
        """The name of the objective, for a table or an axis."""
        if self.model:
            return "Objective"
        names = {objective_name(KEYWORDS | case.keywords) for case in self.cases.values()}
        return names.pop() if len(names) == 1 else "Objective"

    def keys(self) -> Iterator[Key]:
        for case in self.cases:
            for sample in range(self.samples):
                for power_db in self.powers_db:
                    for label in self.methods:
                        yield Key(case, sample, power_db, label)

    def task(self, key: Key) -> Task | None:
        """Return the task of a solve, or None if the call's stored beamformers have none for it."""
        channels = self.cases[key.case].channels
        item = channels[key.sample] if channels else key.sample
        task = Task(key, item, linear_power(key.power_db, self.dbm), self.sources[key.method])
        stored = self.methods[key.method]
        if not isinstance(stored, Beamformers):
            return task
        index = stored._index_of(key.power_db, self.dbm, self.powers_db)
        if index is None:
            return None
        problem = self.job.problems[key.case]
        if problem.has_common_beam and stored._common is not None:
            stored = self._with_common_beam[key.method]
        beams = stored.at(key.sample, index, task.power, problem.network(item))
        return task._replace(beamformers=beams, source=fingerprint(beams))

    @cached_property
    def _with_common_beam(self) -> dict[str, Beamformers]:
        """Exported labels hold the common beam apart. Here it follows the users' beams."""
        joined = {}
        for label, method in self.methods.items():
            if isinstance(method, Beamformers) and method._common is not None:
                joined[label] = copy.copy(method)
                joined[label].array = np.concatenate([method.array, method._common], axis=2)
        return joined

    def check(self) -> None:
        """Refuse now what would make every solve of a method fail."""
        powers = [linear_power(power_db, self.dbm) for power_db in self.powers_db]
        named = {method for method in self.methods.values() if isinstance(method, str)}
        for name, case in self.cases.items():
            problem = self.job.problems[name]
            try:
                shape = check_problem(problem, case.channels[0] if case.channels else 0, powers)
                _check_baselines(problem, named)
                for method in self.methods.values():
                    if isinstance(method, Beamformers):
                        method.check(self.samples, len(powers), shape, problem.has_common_beam)
                        method._check_powers(self.powers_db, self.dbm)
            except InputError as error:
                if not case.values:
                    raise
                raise InputError(f"At {in_words(case.values)}: {error}") from None
        check_options(self.job.options)
        _ = self.sources, self.problem  # a function that has no digest is refused


def check_problem(problem: Problem, item: Any, powers: list[Any]) -> tuple[int, ...] | None:
    """Build a builder's model once, and return the shape [user, carrier, antenna] of its beams."""
    if problem.function is not None:
        return None
    problem.model(item, powers[0])
    network = problem.network(item)
    assert network is not None
    for power in powers:
        network.check_snr(power, problem.keywords.get("noise", 1))
    return network.direct.shape


def check_options(options: Mapping[str, Mapping[str, Any]]) -> None:
    """Raise an error for options [solver] that are wrong, or whose backend is missing."""
    for name, own in options.items():
        if "certificate" in own:
            raise InputError(
                "Every solve would overwrite the one certificate. A sweep keeps one for each solve "
                "with certificates=True (--certificates)."
            )
        if "logfile" in own:
            raise InputError("Every solve would overwrite the one logfile; leave it out.")
        solver = SOLVERS[name](**own)
        solver._module().require(solver.config)


def _check_baselines(problem: Problem, named: set[str]) -> None:
    keywords = KEYWORDS | problem.keywords
    precoders = ", ".join(sorted(named & PRECODERS.keys()))
    if problem.function is not None:
        if blind := named & {*PRECODERS, CAPACITY}:
            raise InputError(
                f"{', '.join(sorted(blind))} would not know the noise and limits of your model. "
                "Pass a function instead, such as lambda H, power: miso.wmmse(H, power, noise=...)."
            )
        return
    is_joint = isinstance(keywords["serving"], str)
    if precoders and (is_joint or keywords["antenna_power"] is not None):
        limit = "the transmitters' limits in a joint transmission" if is_joint else "antenna_power"
        raise InputError(
            f"{precoders} cannot honour {limit}. Leave it out, or pass a function that does."
        )
    is_other = any(keywords[name] is not None for name in ("antenna_power", "circuit_power"))
    if CAPACITY in named and (problem.kind != "bc" or keywords["alpha"] != 0 or is_other):
        raise InputError(
            "dpc is the weighted sum capacity of a broadcast channel under a total power, and "
            "cannot honour anything else; leave it out."
        )


def labelled(methods: Method | Iterable[Method] | Mapping[str, Method]) -> dict[str, Method]:
    """Return methods by their labels. Without a mapping, each is labelled by its own name."""
    if isinstance(methods, str | Beamformers) or callable(methods):
        methods = [methods]
    if not isinstance(methods, Mapping):
        listed = list(methods)
        labels = [m if isinstance(m, str) else getattr(m, "__name__", "own") for m in listed]
        if len(set(labels)) < len(labels):
            raise InputError(f"Two methods have one label in {labels}; give a mapping of labels.")
        methods = dict(zip(labels, listed, strict=True))
    for method in methods.values() or [None]:
        known = method in NAMES if isinstance(method, str) else callable(method)
        if not (known or isinstance(method, Beamformers)):
            raise InputError(
                f"Unknown method {str(method)[:60]!r}. Give {', '.join(NAMES)}, a function "
                "(H, power) or a miso.Beamformers."
            )
    return {str(label): method for label, method in methods.items()}


def rescaled(methods: dict[str, Method], rescale: bool | str | Iterable[str]) -> dict[str, Method]:
    """Return the methods that `rescale` picks, by label. Stored beamformers are marked for it."""
    own = [label for label, method in methods.items() if not isinstance(method, str)]
    if isinstance(rescale, bool | np.bool_):
        labels = own if rescale else []
    else:
        labels = [rescale] if isinstance(rescale, str) else list(rescale)
    picked = {}
    for label in labels:
        if label not in own:
            raise InputError(f"rescale names {label!r}, but your own methods are {own}.")
        method = methods[label]
        if isinstance(method, Beamformers):
            method = copy.copy(method)
            method.rescale = True
        picked[label] = method
    return picked


def check_time_limit(time_limit: Any) -> None:
    if time_limit is not None and not (isinstance(time_limit, Real) and float(time_limit) >= 0):
        raise InputError(f"time_limit must be zero or positive, not {time_limit!r}.")
