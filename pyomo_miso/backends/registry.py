"""Backends by name, and the guard that every call to one goes through."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_miso.backends.protocol import Backend, Cones, ConicProgram, ConicSolution
from pyomo_miso.base import clock
from pyomo_miso.base.clock import OutOfTime, in_background
from pyomo_miso.errors import InputError, UnavailableError

NATIVE = "native"
"""Not a conic solver: it replaces the whole node solve, and falls back on SCS."""
Factory = Callable[[Mapping[str, Any]], Backend]

_QUICK_PROGRAM = 10_000
"""On a matrix with more entries, a backend may be deaf to the time and to Ctrl-C for too long."""
_BUILT_IN = {"scs": "ScsBackend", "clarabel": "ClarabelBackend", "mosek": "MosekBackend"}
_registered: dict[str, Factory] = {}


def register_backend(name: str, factory: Factory) -> None:
    """Offer `factory(backend_options)` as the solver option `backend=name`."""
    if name in _BUILT_IN or name == NATIVE:
        raise InputError(f"The backend name {name!r} is built in; choose another.")
    if not callable(factory):
        raise InputError(f"Backend {name!r}: pass a class or function that takes the options.")
    _registered[name] = factory


def make_backend(name: str, options: Mapping[str, Any] | None = None) -> Backend:
    """The conic backend of that name. A built-in one has shown its licence and its settings."""
    options = options or {}
    if name in _registered:
        return _registered[name](options)
    if name not in _BUILT_IN:
        known = ", ".join([*_BUILT_IN, NATIVE, *_registered])
        raise InputError(f"Unknown backend {name!r}. Choose one of {known}, or register it.")
    module = importlib.import_module(f"pyomo_miso.backends.{name}")
    backend: Backend = getattr(module, _BUILT_IN[name])(options)
    if options or name == "mosek":
        from scipy.sparse import csc_matrix

        try:
            backend.solve(ConicProgram(np.ones(1), csc_matrix([[-1.0]]), np.zeros(1), Cones(0, 1)))
        except UnavailableError:
            raise
        except Exception as error:
            raise InputError(
                f"{name} rejects backend_options={dict(options)}: {error}. "
                "Correct or remove that setting."
            ) from error
    return backend


class Guarded:
    """Turns whatever a backend does wrong into None, and remembers the last complaint."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.complaint = ""

    def solve(self, program: ConicProgram) -> ConicSolution | None:
        if (left := clock.left()) < np.inf:
            program = replace(program, time_limit=max(left, 1e-3))
        try:
            if program.A.nnz > _QUICK_PROGRAM:
                answer = in_background(partial(self._backend.solve, program))
            else:
                answer = self._backend.solve(program)
            x, y = np.array(answer.x, dtype=float), np.array(answer.y, dtype=float)
            x, y = x.reshape(program.c.shape), y.reshape(program.b.shape)
        except OutOfTime:
            raise
        except Exception as error:
            self.complaint = f"{type(error).__name__}: {error}"
            return None
        x[~(abs(x) < 1e50)], y[~(abs(y) < 1e50)] = 0.0, 0.0
        return ConicSolution(answer.status, x, y)
