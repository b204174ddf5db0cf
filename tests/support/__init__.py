"""What several tests share: models, judges in plain NumPy, fuzzers and the soak."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT / "tests/data"
