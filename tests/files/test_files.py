import itertools
import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import pyomo_miso as miso
from tests.support.reference import rayleigh

H = rayleigh(0, 2, 3)


def compound(array, names):
    return np.rec.fromarrays([array.real, array.imag], names=names)


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["H"], file["title"] = compound(array.T, "real,imag"), np.ones((5, 1), "u2")
        file["H"].attrs["MATLAB_class"] = np.bytes_("double")
        file["title"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def array_valued(path):
    with h5py.File(path, "w") as file:
        rows = compound(H, "re,im")
        file.create_dataset("H", (2,), np.dtype((rows.dtype, (3,))))[...] = rows


WRITERS = {
    "a.npy": lambda p: np.save(p, np.asfortranarray(H.astype(">c16"))),
    "a.npz": lambda p: np.savez(p, H=H, power=3, weights=[1, 2], name="x"),
    "a.MAT": lambda p: savemat(p, {"H": H, "P": 3, "name": "abc"}, False, do_compression=True),
    "v4.mat": lambda p: savemat(p, {"H": H}, format="4"),
    "v73.mat": lambda p: matlab_73(p, H),
    "native.h5": lambda p: hdf5(p, **{"group/H": H}),
    "re.H5": lambda p: hdf5(p, H=compound(H, "re,im")),
    "real.hdf5": lambda p: hdf5(p, H=compound(H, "real,imag")),
    "rows.h5": array_valued,
    "savetxt.txt": lambda p: np.savetxt(p, H, header="3 antennas"),
    "savetxt.CSV": lambda p: np.savetxt(p, H, delimiter=","),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    channels = miso.read_channels(path, "user,antenna")
    assert (channels[0] == H).all() and len(channels) == 1
    assert "2 users x 3 antennas" in str(channels)
    if "savetxt" not in name:
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 4])
        with pytest.raises(miso.InputError, match=name):
            miso.read_channels(path, "user,antenna")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "1.5+2j,-0.003\n4j,5-6j\n",
        "1.5+2i;-3e-3\r\n\r\n;\r\n0+4i;5-6i\r\n",
        "Kanäle 2026\n1,5+2i;-0,003\n4i;5-6i",
        'antenna 1,antenna 2\r"(1.5+2j)", -3E-3,\r4J, 5+-6j,\r',
        "% MATLAB\n  1.5 + 2.0i  -0.003 + 0i;\n  0 + 4i   5 - 6i;\n",
        "sep=\t\n1.5+2i\t-.003\n4i\t5-6i\n",
    ],
)
def test_text_as_people_save_it(text, encoding, tmp_path):
    (path := tmp_path / "h.csv").write_bytes(text.encode(encoding))
    assert miso.read_array(path).tolist() == [[1.5 + 2j, -0.003], [4j, 5 - 6j]]


UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("title", ["", "信道矩阵\n", "% coding: cp037\n"])
def test_a_typeset_minus_never_makes_a_title_of_a_row(title, encoding, tmp_path):
    (path := tmp_path / "h.csv").write_bytes(f"{title}\u22123.5+7j\r\n5.5\r\n".encode(encoding))
    assert miso.read_array(path).tolist() == [[-3.5 + 7j], [5.5]]


@pytest.mark.parametrize(
    ("start", "encoding"),
    [("通道1,通道2\n", "gbk"), ("Каналы\n", "cp1251"), ("채널\n", "cp949"), ("\xa0", "cp1252")],
)
def test_code_pages(start, encoding, tmp_path):
    (path := tmp_path / "h.csv").write_bytes(f"{start}1.5,2\n3,4\n".encode(encoding))
    assert miso.read_array(path).tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("comment", ["5 €", "单位一"])
def test_text_may_end_in_any_character(comment, encoding, tmp_path):
    (path := tmp_path / "h.csv").write_bytes(f"1.5,2\n3,4\n% {comment}".encode(encoding))
    assert miso.read_array(path).tolist() == [[1.5, 2], [3, 4]]


def test_an_array_in_place_of_a_path_keeps_its_shape():
    assert miso.read_array(H).tolist() == H.tolist()


@pytest.mark.parametrize("header", [512, 4096])
def test_hdf5_after_a_header(header, tmp_path):
    with h5py.File(tmp_path / "h", "w", userblock_size=header) as file:
        file["H"] = H
    assert (miso.read_array(tmp_path / "h") == H).all()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"1.5,2\0\0\0\x005,4\n", "neither text"),
        ("1.5,2\n3,4.25".encode("utf-16")[:-1], "neither text"),
        (b"1,2\n3\n", "line 2 has 1 numbers"),
        (b"1,,2\n", "empty cell"),
        (b"a,b,c\n1.5,2,\n", "line 1 has 3 columns"),
        (b"(1.5),2\n", "line 1 has '.1.5.'"),
        (b"x,2\n3,4\n", "line 1 has 'x'"),
        (b"nan,nan\n3,4\n", "line 1 has 'nan'"),
        (b"1e999,2\n", "infinite"),
        (b"0,1\n1+2j,3j\n", "first row counts"),
        (b"re,im\n1.5,2\n", "real and imaginary"),
        (b"1.5 +2i\n", "commas"),
        (pickle.dumps(H), "pickle"),
    ],
)
def test_doubtful_text_is_refused(content, words, tmp_path):
    (path := tmp_path / "h.csv").write_bytes(content)
    with pytest.raises(miso.InputError, match=words):
        miso.read_array(path)


def test_choosing_a_variable(tmp_path):
    np.savez(path := tmp_path / "a.npz", A=H.real, B=H.imag, C=np.array([{}, {}]))
    assert (miso.read_array(path, "A,B") == H).all()
    for variable, words in ((None, r"A \(2, 3\); B.*--variable"), ("C", "pickles"), ("D", "'D'")):
        with pytest.raises(miso.InputError, match=words):
            miso.read_array(path, variable)


def test_a_huge_array_is_refused_unloaded(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("H", (10**5, 10**5), complex, chunks=True)
    np.savez_compressed(tmp_path / "a.npz", np.zeros(10**6))
    savemat(tmp_path / "a.mat", {"H": np.zeros((1000, 1000))})
    tracemalloc.start()
    for name in ("a.h5", "a.npz", "a.mat"):
        with pytest.raises(miso.InputError, match="over the limit of 10 MB"):
            miso.read_array(tmp_path / name, max_megabytes=10)
    assert tracemalloc.get_traced_memory()[1] < 4e6
    tracemalloc.stop()


def test_axes_in_any_order(tmp_path):
    full, names = rayleigh(1, 5, 2, 2, 3, 4), "sample transmitter receiver carrier antenna".split()
    for order in itertools.permutations(range(5)):
        channels = miso.read_channels(full.transpose(order), [names[axis] for axis in order])
        assert channels.kind == "ic" and (np.array(list(channels)) == full).all()
    assert (miso.read_channels(H.T[None, :, None], "antenna,user")[0] == H).all()
    matlab_73(tmp_path / "a.mat", H)  # MATLAB drops a last axis of length one
    assert miso.read_channels(tmp_path / "a.mat", "sample,user,antenna")[1].shape == (3, 1)


def test_meanings():
    gains = np.arange(1.0, 10).reshape(3, 3)
    for data, meaning in ((gains, "power"), (10 * np.log10(gains), "db")):
        channels = miso.read_channels(data, "receiver,transmitter", gains=meaning, users=2)
        assert channels[0][..., 0] ** 2 == pytest.approx(gains[:2, :2].T)
    assert (miso.read_channels(H, "user,antenna", conjugate=True)[0] == H.conj()).all()


@pytest.mark.parametrize(
    ("array", "axes", "keywords", "words"),
    [
        (H, "user", {}, "does not fit"),
        (H, "user,receiver", {}, "twice"),
        (H, "user,beam", {}, "unknown name 'beam'"),
        (np.ones((1, 4, 1)), "user,antenna", {}, "1 user x 4 antennas or 4 users x 1 antenna"),
        (H, "user,antenna", {"gains": "power"}, "complex or negative"),
        (abs(H), "user,antenna", {"gains": "power"}, "single antenna"),
        (H, "user,antenna", {"users": 3}, "fewer than"),
    ],
)
def test_no_guessing(array, axes, keywords, words):
    with pytest.raises(miso.InputError, match=words):
        miso.read_channels(array, axes, **keywords)


def test_rayleigh_draws_have_unit_power_and_do_not_depend_on_their_count():
    many = miso.rayleigh_channels(500, 3, 2, channel="ic", seed=4)
    assert many[0].shape == (3, 3, 2) and np.var(list(many)) == pytest.approx(1, abs=0.05)
    assert (miso.rayleigh_channels(8, 3, 2, channel="ic", seed=4)[7] == many[7]).all()
