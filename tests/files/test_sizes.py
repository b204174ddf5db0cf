"""Sizes past a limit are refused before any work, and cuts do not hide a wrong shape."""

import io
import os
import tracemalloc
import zipfile
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.io.matlab import MatWriteError

import pyomo_miso as miso
from pyomo_miso.cli.main import main
from pyomo_miso.files.saving import save_arrays

QUIET = {"workers": 0, "progress": False}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def ones(*shape):
    """An array that takes no memory until it is copied."""
    return np.broadcast_to(1 + 0j, shape)


def save_headers(path, **shapes):
    """Write a .npz whose arrays have no data, so that loading one would call the file damaged."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, shape in shapes.items():
            header = io.BytesIO()
            fields = {"descr": "<c16", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(header, fields)
            archive.writestr(f"{name}.npy", header.getvalue())


def refusal(line, capsys):
    assert main(line.split()) == 2
    assert not os.path.exists("s.db")
    return capsys.readouterr().err


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--rayleigh 1000001 --users 2 --antennas 2", "1,000,001 samples"),
        (f"--rayleigh {10**30} --users 2 --antennas 2 --elements 2", "samples"),
        ("--rayleigh 1000000 --users 2 --antennas 2 --over noise=1:1:21", "21,000,000 solves"),
        ("--rayleigh 1 --users 257 --antennas 2", "257 users"),
        ("--rayleigh 1 --over users=2,100000,3 --antennas 2", "100,000 users"),
        ("--rayleigh 1 --users 2 --antennas 8193", "8,193 antennas"),
        ("--rayleigh 1 --users 2 --antennas 2 --carriers 4097", "4,097 carriers"),
        ("--rayleigh 1 --users 30 --transmitters 35 --antennas 8000 --serving all", "280,000"),
        ("--rayleigh 1 --users 2 --antennas 2 --elements 2049", "2,049 elements"),
        ("--rayleigh 1 --users 2 --antennas 2 --over elements=2,9000000", "9,000,000 elements"),
        ("--rayleigh 1 --users 33 --antennas 60 --elements 2048", "33 users"),
        ("--rayleigh 1 --over users=32,33,2 --antennas 60 --elements 2048", "At users=33"),
        ("--rayleigh 1 --users 2 --antennas 1025 --elements 2048", "2,050 users x antennas"),
        ("--rayleigh 1 --users 2 --antennas 999 --elements 2048 --phase-levels 65537", "65536"),
    ],
)
def test_nothing_is_drawn_past_a_limit(flags, words, capsys):
    with little_memory():
        assert words in refusal(f"sweep {flags} --power-db 0 --out s.db", capsys)


@pytest.mark.parametrize(
    "command, shape, words",
    [
        ("solve h.npz --sample 0", (1, 257, 2), "257 users"),
        ("solve h.npz --sample 0 --users 2", (1, 300, 8193), "8,193 antennas"),
        ("verify proof.npz --against h.npz --sample 0", (1, 257, 2), "257 users"),
        ("sweep h.npz --out s.db", (1_000_001, 2, 2), "1,000,001 samples"),
        ("sweep h.npz --out s.db --over noise=1:1:21", (1_000_000, 2, 2), "21,000,000 solves"),
        ("sweep h.npz --out s.db --over users=2,257", (1, 300, 2), "257 users"),
        ("sweep h.npz --out s.db", (10**6, 200, 200), "--max-megabytes"),
    ],
)
def test_a_file_past_a_limit_is_refused_by_its_header(command, shape, words, capsys):
    save_headers("h.npz", H=shape)
    assert words in refusal(f"{command} --axes sample,user,antenna --power 1", capsys)


@pytest.mark.parametrize(
    "users, elements, words", [(2, 2049, "2,049 elements"), (33, 4, "33 users")]
)
def test_a_cascade_past_a_limit_is_refused_by_its_header(users, elements, words, capsys):
    np.save("d.npy", np.ones((users, 3)))
    save_headers("c.npz", C=(users, elements, 3))
    assert words in refusal("solve d.npy --axes user,antenna --cascade c.npz --power 1", capsys)


def test_a_part_of_a_file_that_is_past_the_limits_can_be_used():
    np.save("wide.npy", np.ones((300, 2)))
    np.savez("ris.npz", D=np.ones((40, 1)), C=np.ones((40, 3000, 1)))
    common = "--axes user,antenna --power 1 --workers 0 --quiet --methods"
    assert main(f"sweep wide.npy --users 2 --out a.db {common} mf".split()) == 0
    assert main(f"sweep wide.npy --over users=1,2 --out b.db {common} mf".split()) == 0
    cut = "--variable D --cascade C --users 2 --over elements=2"
    assert main(f"sweep ris.npz {cut} --out c.db {common} random_phases".split()) == 0


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: miso.broadcast_channel(ones(100_000, 100), 1), "100,000 users"),
        (lambda: miso.cellular_network(ones(9000, 2, 500), 1, "all"), "4,500,000 antennas"),
        (lambda: miso.optima(ones(1000, 257, 64), 1), "257 users"),
        (lambda: miso.optima(ones(9, 33, 9), 1, cascade=ones(9, 33, 2000, 9)), "33 users"),
        (lambda: miso.optima(miso.rayleigh_channels(10**30, 2, 2), 1), "Split the batch"),
        (lambda: miso.sweep(ones(1_000_001, 2, 2), 0, store="s.db"), "1,000,001 samples"),
        (lambda: miso.sweep(ones(1, 33, 1), 0, cascade=ones(1, 33, 1, 1), store="s.db"), "of 32"),
        (lambda: miso.sweep(ones(1, 1, 1), 0, cascade=ones(1, 1, 10**7, 1), store="s.db"), "2,048"),
        (lambda: miso.sweep(ones(1, 1, 1), 0, over={"noise": range(10**7)}, store="s"), "10,000"),
    ],
)
def test_no_array_past_a_limit_is_copied(call, words):
    _ = miso.optima, miso.sweep  # they are imported at first use
    with little_memory(), pytest.raises(miso.InputError, match=words):
        call()


def test_a_compressed_struct_counts_with_its_unpacked_size(monkeypatch):
    savemat("h.mat", {"big": {"H": np.zeros((1000, 1000))}, "H": [[1, 2]]}, do_compression=True)
    assert os.path.getsize("h.mat") < 100_000
    assert miso.read_array("h.mat", "big.H").shape == (1000, 1000)
    assert miso.read_array("h.mat", "H", max_megabytes=1).tolist() == [[1, 2]]
    monkeypatch.setattr("scipy.io.loadmat", None)
    with pytest.raises(miso.InputError, match="9 MB, over the limit of 1 MB"):
        miso.read_array("h.mat", "big", max_megabytes=1)


def test_an_hdf5_file_past_a_limit_is_not_loaded():
    with h5py.File("h.h5", "w") as file:
        file.create_dataset("H", (100, 300, 1000), complex, chunks=True)
    with little_memory(), pytest.raises(miso.InputError, match="300 users"):
        miso.sweep("h.h5", 0, axes="sample,user,antenna", store="s.db")


@pytest.mark.parametrize(
    "command",
    [
        "solve ris.npz --sample 0 --users 2",
        "verify proof.npz --against ris.npz --sample 0 --users 2",
        "sweep ris.npz --out s.db --users 2 --samples 2",
        "sweep ris.npz --out s.db --over users=2 --over antennas=1",
    ],
)
@pytest.mark.parametrize(
    "surface, axis",
    [
        ("--cascade more_users", "user"),
        ("--cascade fewer_users", "user"),
        ("--cascade more_samples", "sample"),
        ("--cascade more_antennas", "antenna"),
        ("--station-to-surface G --surface-to-user swapped", "user"),
    ],
)
def test_a_cut_does_not_hide_a_surface_of_another_shape(command, surface, axis, capsys):
    shapes = {"D": (3, 3, 2), "G": (3, 5, 2), "swapped": (3, 5, 3), "more_users": (3, 5, 3, 2)}
    shapes |= {"fewer_users": (3, 2, 3, 2), "more_samples": (4, 3, 3, 2)}
    shapes |= {"more_antennas": (3, 3, 2, 4)}
    np.savez("ris.npz", **{name: np.ones(shape) for name, shape in shapes.items()})
    line = f"{command} {surface} --variable D --axes sample,user,antenna --power 1"
    assert f"on its {axis} axis" in refusal(line, capsys)


@pytest.mark.parametrize("over", [{"users": [2]}, {"antennas": [1]}, {"elements": [1]}])
def test_an_axis_does_not_hide_a_cascade_of_another_shape(over):
    with pytest.raises(miso.InputError, match="but the cascade has"):
        miso.sweep(ones(1, 3, 2), 0, cascade=ones(1, 5, 3, 2), over=over, store="s.db", **QUIET)


def test_an_array_too_large_for_a_mat_file_leaves_the_earlier_file(tmp_path, monkeypatch):
    def write_a_part(stream, _):
        stream.write(b"a part")
        raise MatWriteError("too large")

    path = tmp_path / "labels.mat"
    path.write_text("earlier")
    monkeypatch.setattr("scipy.io.savemat", write_a_part)
    with pytest.raises(miso.InputError, match="beamformers takes 4.0 GiB.*h5"):
        save_arrays(path, {"beamformers": ones(2**28)})
    with pytest.raises(miso.InputError, match="too large.*h5"):
        save_arrays(path, {"status": ["optimal"]})
    assert os.listdir() == ["labels.mat"] and path.read_text() == "earlier"


def test_the_solvers_limits_beside_a_surface_spare_baselines_and_model_functions():
    def part(H, power, cascade):
        return miso.broadcast_channel(H[:1], power, cascade=cascade[:1, :1], phase_levels=2)

    study = miso.sweep(
        ones(1, 33, 1), 0, cascade=ones(1, 33, 2049, 1), model=part, store="a.db", **QUIET
    )
    assert study.dataframe().value[0] == pytest.approx(np.log2(1 + 2**2), abs=1e-3)
    np.savez("ris.npz", D=np.ones((33, 1)), C=np.ones((33, 1, 1)))
    line = "sweep ris.npz --variable D --cascade C --axes user,antenna --power 1 --workers 0"
    assert main(f"{line} --quiet --out b.db --methods no_surface".split()) == 0
    assert main(f"{line} --quiet --out c.db --methods no_surface best=misobb".split()) == 2


def test_a_cascade_may_have_just_the_users_and_samples_that_are_taken():
    np.savez("ris.npz", D=np.ones((3, 3, 1)), C=np.ones((1, 2, 2, 1)))
    line = "sweep ris.npz --variable D --cascade C --axes sample,user,antenna --power 1 --quiet"
    line += " --workers 0 --methods random_phases --samples 1 --users 2"
    assert main(f"{line} --out a.db".split()) == 0
    assert main(f"{line} --out b.db --over users=3".split()) == 2
