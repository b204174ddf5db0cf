"""misobb: the global solver."""

from pathlib import Path
from typing import Any

from pyomo_miso.backends.registry import NATIVE, make_backend
from pyomo_miso.errors import require
from pyomo_miso.inputs import check_writable
from pyomo_miso.plugin import options
from pyomo_miso.plugin.engine import search
from pyomo_miso.plugin.legacy import Legacy
from pyomo_miso.plugin.log import Log
from pyomo_miso.plugin.outcome import Outcome
from pyomo_miso.plugin.solver import Solver
from pyomo_miso.reading.general import GeneralModel
from pyomo_miso.reading.rates import RateModel
from pyomo_miso.reading.refusal import ModelError
from pyomo_miso.reading.report import describe
from pyomo_miso.version import __version__


class MisoBB(Solver):
    """Branch-and-bound in interference space. docs/options.md lists options and results."""

    NAME = "misobb"
    CONFIG = options.for_search()

    def _require(self, config: Any = None) -> None:
        config = config or self.config
        if config.backend == NATIVE:
            require("numba", "native", "backend='native'")
        else:
            make_backend(config.backend)

    def _optimise(
        self, model: Any, problem: RateModel | GeneralModel, config: Any, log: Log
    ) -> Outcome:
        report = describe(problem, config.bound)
        if config.certificate is not None:
            if not isinstance(problem, RateModel):
                raise ModelError(
                    "Option 'certificate' covers fair utilities of rates under power limits and "
                    f"rate floors, with bound='auto'. This is read as a {report.form}; solve it "
                    "without the option."
                )
            check_writable(Path(config.certificate), "Option 'certificate'")
        log.say(f"misobb {__version__}, backend {config.backend}, bound {config.bound}")
        log.say(f"{report.form}; branching dimension {report.dimension}")
        return search(problem, config, log)


class LegacyMisoBB(Legacy, MisoBB):
    pass
