"""What several tests share: models, judges in plain NumPy, fuzzers and the soak."""

import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT / "tests/data"
COMMANDS = Path(sysconfig.get_path("scripts"))
"""The folder in which pip puts `pyomo` and `pyomo-miso`."""
WINDOWS = sys.platform == "win32"
