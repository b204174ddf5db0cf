"""A small certificate cannot fill the memory, neither by its arrays nor by the work on them."""

import io
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.certificate.misocheck import sizes, tree
from tests.support.proofs import FIRST, FIRST_LIMIT, SIGNAL, TRACE, one_link, sample, unsolved
from tests.support.reference import solve
from tests.support.traps import H

MANY = 20_000


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def frugal_verdict(against=None, megabytes=30):
    verify = miso.verify  # its imports are not counted
    tracemalloc.start()
    try:
        verdict = verify("proof.npz", against)
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()
    return verdict


def promise(arrays, name, shape, kind):
    """Write the arrays, of which one has only its header."""
    np.savez_compressed("proof.npz", **{key: own for key, own in arrays.items() if key != name})
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": kind, "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile("proof.npz", "a") as archive:
        archive.writestr(f"{name}.npy", header.getvalue())


def test_an_array_of_no_format_stays_packed():
    np.savez_compressed("proof.npz", **sample("3-table"), remarks=np.zeros(2_000_000))
    assert frugal_verdict(megabytes=10)


@pytest.mark.parametrize(
    "name, array, shape, kind, words",
    [
        ("2", "multipliers", (10**8,), "<f8", "would take 800 MB"),
        ("2", "starts", (3 * 10**7,), "|i1", "would take 240 MB"),
        ("2", "names", (8,), "<U10000000", "would take 320 MB"),
        ("2", "beams", (0, 2, 10**9), "<c16", "would take"),
        ("2", "point", (10**8,), "<f8", "misshapen"),
        ("2", "multipliers", (-1,), "<f8", "misshapen"),
        ("2", "bound", (), "|V1000000000", "wrong type"),
        ("2", "version", (10**8,), "<i8", "which format"),
        ("1", "beams", (10**7, 2), "<c16", "would take"),
        ("5-surface", "rows", (0, 10**9), "<f8", "would take"),
    ],
)
@pytest.mark.parametrize("against", [False, True])
def test_a_header_is_judged_before_its_array_is_read(name, array, shape, kind, words, against):
    promise(sample(name), array, shape, kind)
    verdict = frugal_verdict(miso.broadcast_channel(H, 10) if against else None)
    assert not verdict and words in verdict.message


def test_only_the_compression_of_numpy_is_unpacked():
    with zipfile.ZipFile("proof.npz", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("version.npy", bytes(1000))
    assert "not compressed as NumPy does" in frugal_verdict().message


def with_one_rate(**changes):
    arrays = one_link([(SIGNAL, 1, FIRST), (FIRST_LIMIT, -1, TRACE)], [1])
    return arrays | {"bound": 0.1, "upper": [1.0], "proof": [0], "starts": [0]} | changes


def nulled_antennas():
    arrays = one_link([(SIGNAL, 1, FIRST), (FIRST_LIMIT, -1, FIRST)], [0])
    vectors = np.pad(arrays["vectors"], ((0, 0), (0, 0), (0, MANY)))
    wide = {"size": [MANY + 2], "vectors": vectors, "beams": np.zeros((0, MANY + 2, 1), complex)}
    return arrays | wide | {"bound": 1.0}


def many_terms(count=MANY):
    return one_link([(SIGNAL, 1, FIRST)] * count + [(FIRST_LIMIT, -1, TRACE)], [1])


def many_users_of_format_1():
    arrays = sample("1-pair")
    users = {"weights": np.ones(MANY), "floors": np.zeros(MANY)}
    return arrays | users | {"rate_weights": np.zeros((len(arrays["rate_weights"]), MANY))}


def many_users_of_a_surface():
    arrays = unsolved(sample("5-surface"))
    for name in ("stream", "floor", "term", "scale", "exponent", "names"):
        arrays[name] = np.resize(arrays[name], MANY)
    for name in ("weights", "shares", "centres", "prices", "power_price"):
        arrays[name] = arrays[name][:0]
    arrays |= {"weights": np.zeros((0, MANY, 3), complex), "lifts": np.zeros((0, MANY))}
    return (
        arrays
        | {"paths": np.ones((5, MANY, 1), complex), "switch": [-1]}
        | {"beams": np.zeros((0, 1, 3), complex)}
    )


@pytest.mark.parametrize(
    "arrays, words",
    [
        (nulled_antennas, "the nulls on 'Q'"),
        (lambda: many_terms() | {"beams": np.zeros((1, 2, MANY), complex)}, "its solution"),
        (lambda: many_terms() | {"names": ["Q" * MANY]}, "its text"),
        (many_users_of_format_1, "its rows"),
        (many_users_of_a_surface, "its users"),
    ],
)
def test_small_arrays_with_a_huge_product_are_refused(arrays, words):
    np.savez_compressed("proof.npz", **arrays())
    verdict = frugal_verdict()
    assert not verdict and f"too large to check: {words}" in verdict.message


def test_a_tree_cannot_be_of_any_depth(monkeypatch):
    monkeypatch.setattr(sizes, "_MOST_NUMBERS", 10_000)
    cuts = {"axis": np.zeros(500, int), "point": np.zeros(500), "proof": np.zeros(500, int)}
    np.savez("proof.npz", **with_one_rate(**cuts))
    assert "the depth of its tree" in frugal_verdict().message


def test_many_leaves_of_many_terms_are_bounded_a_few_at_a_time(monkeypatch):
    """All at once, their matrices would take 16 MB."""
    monkeypatch.setattr(tree, "_NUMBERS_AT_ONCE", 100_000)
    leaves = 500
    search = {
        "axis": [0, -1] * (leaves - 1) + [-1],
        "point": np.zeros(2 * leaves - 1),
        "proof": np.arange(2 * leaves - 1) // 2,
        "starts": np.zeros(leaves, int),
        "multipliers": [0.0, 0.0, 1.0, 0.0, 0.0],
    }
    np.savez_compressed("proof.npz", **many_terms(1000) | search | {"bound": 9.0})
    assert frugal_verdict(megabytes=8)


def test_the_writer_packs_no_file_tighter_than_the_checker_unpacks(monkeypatch):
    monkeypatch.setattr(sizes, "_ALWAYS_UNPACKED", 0)
    monkeypatch.setattr(sizes, "_MOST_COMPRESSION", 1)
    model = miso.broadcast_channel(np.ones((1, 200)), 10)
    solve(model, certificate="proof.npz", backend="native")
    assert miso.verify("proof.npz", against=model)
    np.savez_compressed("packed.npz", **np.load("proof.npz"))
    assert Path("packed.npz").stat().st_size < Path("proof.npz").stat().st_size
    assert "store it without compression" in miso.verify("packed.npz").message
