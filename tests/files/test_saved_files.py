"""Files as MATLAB, Octave, pandas and tensor libraries save them."""

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import pyomo_miso as miso

H = np.array([[1 + 2j, 0.5, -1j], [0.25j, 3, 2 - 1j]])


def read(source, axes="user,antenna", **keywords):
    return miso.read_channels(source, axes, **keywords)[0]


def test_struct_fields_and_rivals(tmp_path):
    savemat(path := tmp_path / "a.mat", {"data": {"H": H}, "note": "text"})
    assert read(path) == pytest.approx(H)
    savemat(path, {"data": {"H": H}, "places": np.ones((2, 2))})
    assert read(path, variable="data.H") == pytest.approx(H)
    with pytest.raises(miso.InputError, match="data.H.*places"):
        read(path)
    savemat(path, {"H": np.stack([H, H]), "places": np.ones((2, 2))})
    with pytest.raises(miso.InputError, match="H does not fit"):
        read(path)


def test_octave_text(tmp_path):
    rows = "".join(" " + " ".join(f"({z.real},{z.imag})" for z in row) + "\n" for row in H)
    head = "# Created by Octave 9.2.0\n# name: H\n# type: complex matrix\n# rows: 2\n# columns: 3\n"
    (tmp_path / "a.mat").write_text(head + rows)
    assert read(tmp_path / "a.mat") == pytest.approx(H)


def test_content_decides_the_order_of_the_axes(tmp_path):
    with h5py.File(tmp_path / "plain.mat", "w") as file:
        file["H"] = H
    with h5py.File(tmp_path / "octave.h5", "w") as file:
        file["H/type"], file["H/value"] = np.bytes_("matrix"), H.real.T
        file["H"].attrs["OCTAVE_NEW_FORMAT"] = 1
    assert read(tmp_path / "plain.mat") == pytest.approx(H)
    assert read(tmp_path / "octave.h5") == pytest.approx(H.real)


@pytest.mark.parametrize("names", [{}, {"index": [7, 3], "columns": ["a", "b", "c"]}])
def test_pandas_labels_are_no_antennas(names, tmp_path):
    pd.DataFrame(H, **names).to_csv(tmp_path / "a.csv")
    assert read(tmp_path / "a.csv") == pytest.approx(H)


@pytest.mark.parametrize(
    "head", ["I1,Q1", "h_r,h_i", "magnitude,phase", "# re1,im1", "Hreal,Himag"]
)
def test_split_columns_are_refused(head, tmp_path):
    (tmp_path / "a.csv").write_text(f"{head}\n0.5,0.25\n1.5,2.5\n")
    with pytest.raises(miso.InputError, match="separate columns"):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize("place", range(3))
def test_complex_axis_anywhere(place):
    axes = ["user", "antenna"]
    axes.insert(place, "complex")
    assert read(np.stack([H.real, H.imag], place), axes) == pytest.approx(H)


def test_tensor_that_records_gradients():
    class Tensor:
        def __init__(self, recording):
            self.recording = recording

        def detach(self):
            return Tensor(False)

        def cpu(self):
            return self

        def tolist(self):
            return H.tolist()

        def __array__(self, *_, **__):
            if self.recording:
                raise RuntimeError("Use tensor.detach().numpy() instead.")
            return H

    assert read(Tensor(True)) == pytest.approx(H)
