"""What `import pyomo_miso` loads and offers."""

import subprocess
import sys

import pytest

import pyomo_miso as miso


def test_import_is_light_and_has_every_public_name():
    code = "import sys, pyomo_miso; print('pyomo_miso.forms' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
    assert all(getattr(miso, name) for name in miso.__all__)


@pytest.mark.slow
def test_h5py_is_imported_only_for_hdf5_files(tmp_path):
    script = """
import sys, numpy as np, scipy.io, pyomo_miso as miso
from pyomo_miso.cli.main import main
H = np.array([[1, 0.5j], [0.25, 1]])
np.save("H.npy", H)
np.savez("H.npz", H=H)
np.savetxt("H.csv", H, delimiter=",")
scipy.io.savemat("H.mat", {"H": H})
for suffix in ("npy", "npz", "csv", "mat"):
    assert main(f"solve H.{suffix} --axes user,antenna --power 1 --out v.mat".split()) == 0
assert main("sweep H.npy --axes user,antenna --power 1 --workers 0 --out s.db".split()) == 0
miso.SweepResults("s.db").export("labels.npz")
assert "h5py" not in sys.modules
miso.SweepResults("s.db").export("labels.h5")
assert "h5py" in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
