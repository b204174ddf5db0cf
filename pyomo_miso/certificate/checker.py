"""Check a certificate of optimality: `python checker.py proof.npz`.

Copy the folder of this file anywhere; it needs only NumPy. The checker itself is the package
`misocheck` in that folder, whose __init__.py says in which order to read it.
"""

import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING

__all__ = ["Verdict", "main", "verify"]


def _folder_of_misocheck() -> Path:
    """If this file was copied by itself, an installed pyomo-miso supplies the rest."""
    here = Path(__file__).parent
    if (here / "misocheck").is_dir():
        return here
    installed = importlib.util.find_spec("pyomo_miso")  # this does not import it
    if installed is None or installed.origin is None:
        sys.exit("checker.py needs the folder misocheck beside it; copy that too.")
    return Path(installed.origin).parent / "certificate"


if TYPE_CHECKING or __package__:
    from .misocheck.command import main
    from .misocheck.verdict import Verdict
    from .misocheck.verification import verify
else:
    sys.path.insert(0, str(_folder_of_misocheck()))
    from misocheck.command import main
    from misocheck.verdict import Verdict
    from misocheck.verification import verify

if __name__ == "__main__":
    sys.exit(main())
