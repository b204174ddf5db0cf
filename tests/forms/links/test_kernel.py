"""The compiled linear algebra against NumPy, and the key of the kernel's cache."""

import inspect
import sys

import numba
import numpy as np
import pytest

from pyomo_miso.base import sources
from pyomo_miso.forms.links.engine import brackets
from pyomo_miso.forms.links.engine.native import bounding, dense, kernel, smoothing
from pyomo_miso.forms.links.engine.native.lanes import WIDTH
from pyomo_miso.functions import FUNCTIONS, short_packet
from tests.support.reference import rayleigh

SIZES = [1, 2, WIDTH - 1, WIDTH, WIDTH + 1, 2 * WIDTH + 3]
PADDED = 3 * WIDTH + 4 * (WIDTH < 4)


def callable_from_python(function):
    return numba.njit(function.py_func, error_model="numpy")


sweep, scale_rows, scale_columns, add_multiple, column_products, real_parts = map(
    callable_from_python,
    [
        dense.sweep,
        dense.scale_rows,
        dense.scale_columns,
        dense.add_multiple,
        dense.column_products,
        dense.real_parts,
    ],
)
add_real_product = callable_from_python(dense.add_real_product)
solve_definite = callable_from_python(dense.solve_definite)


def padded(array):
    return np.pad(array, [(0, PADDED - length) for length in array.shape])


def stored(matrix):
    return np.array([padded(matrix.real), padded(matrix.imag)])


def blank():
    return np.zeros((2, PADDED, PADDED))


def loaded(array, rows, width):
    return (array[0] + 1j * array[1])[:rows, :width]


@pytest.mark.parametrize("width", SIZES)
@pytest.mark.parametrize("rows", SIZES)
def test_products(rows, width):
    left, right, out = rayleigh(0, rows, 3), rayleigh(1, 3, width), blank()
    sweep(dense.PRODUCT, out, stored(left), stored(right), rows, 3, width)
    assert loaded(out, rows, width) == pytest.approx(left @ right, abs=1e-13)
    sweep(dense.ADJOINT, out, stored(left.T), stored(right), rows, 3, width)
    assert loaded(out, rows, width) == pytest.approx(left.conj() @ right, abs=1e-13)


@pytest.mark.parametrize("size", SIZES)
def test_cholesky_and_its_triangular_solves(size):
    root, right = rayleigh(0, size, size), rayleigh(1, size, 3)
    matrix = root @ root.conj().T + np.eye(size)
    triangle, half, whole = blank(), blank(), blank()
    assert sweep(dense.CHOLESKY, triangle, triangle, stored(matrix), size, 0, size)
    lower = np.linalg.cholesky(matrix)
    assert np.triu(loaded(triangle, size, size), 1) == pytest.approx(np.triu(lower.conj().T, 1))
    assert triangle[0].diagonal()[:size] == pytest.approx(1 / lower.diagonal().real)
    sweep(dense.FORWARD, half, triangle, stored(right), size, 0, 3)
    assert loaded(half, size, 3) == pytest.approx(np.linalg.solve(lower, right), abs=1e-13)
    sweep(dense.BACKWARD, whole, triangle, half, size, 0, 3)
    assert loaded(whole, size, 3) == pytest.approx(np.linalg.solve(matrix, right), abs=1e-13)


@pytest.mark.parametrize("least", [-1e-9, np.nan, np.inf])
@pytest.mark.parametrize("size", SIZES)
def test_cholesky_fails_unless_the_matrix_is_definite(size, least):
    turn, out = np.linalg.qr(rayleigh(0, size, size))[0], blank()
    with np.errstate(invalid="ignore"):
        matrix = (turn * np.append(np.ones(size - 1), least)) @ turn.conj().T
    assert not sweep(dense.CHOLESKY, out, out, stored(matrix), size, 0, size)


@pytest.mark.parametrize("width", SIZES)
def test_entrywise_operations(width):
    a, b, out = rayleigh(0, 3, width), rayleigh(1, 3, width), blank()
    factors = np.arange(1.0, PADDED + 1)
    scale_rows(out, stored(a), factors, 3, width)
    assert loaded(out, 3, width) == pytest.approx(factors[:3, None] * a)
    scale_columns(out, stored(a), factors, 3, width)
    add_multiple(out, -0.5, stored(b), 3, width)
    assert loaded(out, 3, width) == pytest.approx(factors[:width] * a - 0.5 * b)
    column_products(out[0, 0], stored(a), stored(b), 3, width)
    assert out[0, 0, :width] == pytest.approx((a.conj() * b).real.sum(0))
    real_parts(out[1], stored(a), stored(b), 3, width)
    assert out[1, :3, :width] == pytest.approx((a.conj() * b).real)


@pytest.mark.parametrize("size", SIZES)
def test_newtons_system(size):
    rows, gradient = rayleigh(0, 5, size).real, rayleigh(1, size).real
    expected = np.eye(size) + rows.T @ rows
    matrix, step = padded(np.eye(size)), np.zeros(PADDED)
    add_real_product(matrix, padded(rows), padded(rows), 5, size)
    assert np.triu(matrix[:size, :size]) == pytest.approx(np.triu(expected))
    decrease = solve_definite(matrix, padded(gradient), step, size)
    assert step[:size] == pytest.approx(np.linalg.solve(expected, -gradient), abs=1e-12)
    assert decrease == pytest.approx(-gradient @ step[:size])


def test_the_cache_key_covers_all_that_can_be_compiled():
    """These are found here by what numba has been given, and there by what the kernel names."""
    native = [module for name, module in sys.modules.items() if ".engine.native." in name]
    compiled = {
        value.py_func.__module__
        for module in native
        for value in vars(module).values()
        if isinstance(value, numba.core.dispatcher.Dispatcher)
    }
    plain = {
        f"pyomo_miso.forms.links.engine.{name}" for name in ("brackets", "branching", "scalars")
    }
    functions = {function.__module__ for function in FUNCTIONS}
    assert len(compiled) > 4 and compiled | plain | functions <= kernel.SOURCES.modules
    assert "pyomo_miso.forms.links.engine.local" not in kernel.SOURCES.modules


@pytest.mark.parametrize("module", [brackets, short_packet, smoothing, dense])
def test_an_edit_renews_the_cache(module, monkeypatch, tmp_path):
    before, edited, getfile = kernel.SOURCES.digest(), tmp_path / "edited.py", inspect.getfile
    edited.write_text(inspect.getsource(module) + "\n")
    monkeypatch.setattr(inspect, "getfile", lambda m: edited if m is module else getfile(m))
    assert kernel.SOURCES.digest() != before


def test_a_constant_from_another_file_renews_the_cache(monkeypatch):
    before = sources.sources_of(kernel._expand).digest()
    monkeypatch.setattr("pyomo_miso.forms.links.engine.branching.NARROWEST", 1e-3)
    assert sources.sources_of(kernel._expand).digest() != before


def test_other_sources_have_a_cache_file_of_their_own():
    """The file of an older release may name a class that has gone."""
    bounding.load_kernel(lambda notice: None)
    assert f"{kernel.SOURCES.digest():x}" in kernel.expand._cache.file.name
