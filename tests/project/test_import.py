"""What `import pyomo_miso` loads and offers."""

import subprocess
import sys

import pyomo_miso as miso


def test_import_is_light_and_has_every_public_name():
    code = "import sys, pyomo_miso; print('pyomo_miso.solving.engines' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
    assert all(getattr(miso, name) for name in miso.__all__)
