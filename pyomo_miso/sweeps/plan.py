"""One call of `sweep`, checked and laid out as tasks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyomo_miso.errors import InputError
from pyomo_miso.files.beamformers import Beamformers, at_own_phases
from pyomo_miso.scenarios.keywords import HARDWARE_KEYWORDS
from pyomo_miso.scenarios.scenario import MIMO_KINDS, Scenario
from pyomo_miso.scenarios.surface import HOPS, SURFACE, SURFACE_KINDS
from pyomo_miso.sweeps.cases import Case, in_words
from pyomo_miso.sweeps.checks import (
    Method,
    check_baselines,
    check_covered,
    check_options,
    check_problem,
    check_sizes,
)
from pyomo_miso.sweeps.fingerprint import fingerprint
from pyomo_miso.sweeps.identity import marked, source_of, stored_keywords, stored_objective
from pyomo_miso.sweeps.job import SOLVERS, Job
from pyomo_miso.sweeps.tasks import Key, Task, linear_power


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
        if self.model:
            return fingerprint(self.model)
        return marked(stored_keywords(self.keywords), next(iter(self.cases.values())).kind)

    @cached_property
    def _layouts(self) -> dict[str, Scenario | None]:
        """The first sample's scenario, by case. It tells who serves whom in all samples."""
        return {
            name: self.job.recipes[name].scenario(case.channels[0] if case.channels else 0, 1.0)
            for name, case in self.cases.items()
        }

    @property
    def objective(self) -> str:
        """The name of the objective, for a table or an axis."""
        if self.model:
            return "Objective"
        names = {stored_objective(marked(case.keywords, case.kind)) for case in self.cases.values()}
        return names.pop() if len(names) == 1 else "Objective"

    @property
    def has_further_hardware(self) -> bool:
        """Whether some case has more than the phases of one surface beside one transmitter."""
        further = HARDWARE_KEYWORDS - {"phase_levels"}
        return any(
            case.kind == HOPS
            or (case.kind == SURFACE and case.channels and case.channels[0].ndim > 3)
            or (not self.model and further & stored_keywords(case.keywords).keys())
            for case in self.cases.values()
        )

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
        recipe = self.job.recipes[key.case]
        scenario = self._layouts[key.case] if stored.rescale else None
        phases = stored._phases_at(key.sample, index)
        if scenario and phases is not None:
            scenario = at_own_phases(scenario, phases)
        beams = stored._of_sweep(key.sample, index, task.power, scenario, recipe.has_common_beam)
        if recipe.kind in MIMO_KINDS and not stored._has_streams:
            beams = beams.swapaxes(1, 2)  # its one carrier becomes one stream
        source = fingerprint(beams if phases is None else (beams, phases))
        return task._replace(beamformers=beams, phases=phases, source=source)

    def check(self) -> None:
        """Refuse now what would make every solve of a method fail."""
        powers = [linear_power(power_db, self.dbm) for power_db in self.powers_db]
        named = {method for method in self.methods.values() if isinstance(method, str)}
        for case in self.cases.values():
            with _naming(case):
                check_sizes(case, self.model is not None, has_solver=bool(named & SOLVERS.keys()))
        for name, case in self.cases.items():
            recipe = self.job.recipes[name]
            with _naming(case):
                scenario = check_problem(recipe, case.channels[0] if case.channels else 0, powers)
                check_baselines(scenario, recipe.kind, named)
                if "misobb" in named:
                    check_covered(scenario)
                for method in self.methods.values():
                    if isinstance(method, Beamformers):
                        shape = method._shape_for(scenario) if scenario else None
                        method.check(self.samples, len(powers), shape, recipe.has_common_beam)
                        method._check_powers(self.powers_db, self.dbm)
                        if scenario and scenario.hardware:
                            method._check_phases(scenario.hardware.shape)
                        elif recipe.kind in SURFACE_KINDS:
                            method._check_phases(None)
        check_options(self.job.options)
        _ = self.sources, self.problem  # a function that has no digest is refused


@contextmanager
def _naming(case: Case) -> Iterator[None]:
    """Say in an InputError which case it is about."""
    try:
        yield
    except InputError as error:
        if not case.values:
            raise
        raise InputError(f"At {in_words(case.values)}: {error}") from None
