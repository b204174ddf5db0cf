"""Let a pickle find a class or a function under the module name that an earlier release gave it."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "arrays": "base.arrays",
    "baselines.scenario": "baselines.precoding",
    "proofs.binding": "solving.verifying",
    "reading.refusal": "modeling.refusal",
    "reading.report": "solving.report",
    "study.files.beamformers": "files.beamformers",
    "study.files.channels": "files.channels",
    "study.files.reader": "files.reader",
    "study.region": "analysis.region",
    "study.score": "analysis.score",
    "study.sweeps.results": "sweeps.results",
    "study.sweeps.sweep": "sweeps.sweep",
    "study.view": "analysis.view",
}
"""Each earlier module that a pickle of a public object can name, and the present one."""
_PREFIX = "pyomo_miso."


class MovedModules:
    """An import hook. It stands last, so Python asks it only for modules that do not exist."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        wanted = name.removeprefix(_PREFIX)
        if wanted in MOVED:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        if any(earlier.startswith(f"{wanted}.") for earlier in MOVED):
            return ModuleSpec(name, None, is_package=True)  # an empty package above such a module
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes a blank module, which `exec_module` replaces."""

    def exec_module(self, blank: ModuleType) -> None:
        present = MOVED[blank.__name__.removeprefix(_PREFIX)]
        sys.modules[blank.__name__] = importlib.import_module(_PREFIX + present)


def serve_moved_modules() -> None:
    sys.meta_path.append(MovedModules())
