"""Know a function again by the digest that earlier releases stored, in the formats 2 to 4.

That digest takes a lambda by its bytecode, and a class with the methods that Python generates. So
it can hold on one version of Python only, and a file gets the present digest in its place.
"""

import inspect
import types
from collections.abc import Iterator
from typing import Any

from pyomo_miso.baselines.precoding import Precoding
from pyomo_miso.errors import InputError
from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.files.channels import Channels
from pyomo_miso.solving.log import LOGGER
from pyomo_miso.sweeps.fingerprint import Walk, digest_of, is_known_by_name, pickled_state
from pyomo_miso.sweeps.identity import RESCALED
from pyomo_miso.sweeps.own_objects import MODEL_PARTS, earlier_fields, first_fields, model_state
from pyomo_miso.sweeps.plan import Plan
from pyomo_miso.sweeps.store import Store
from pyomo_miso.sweeps.syntax import is_in_its_file
from pyomo_miso.sweeps.user_code import is_installed, is_installed_file, names_in


def renew_bytecode_digests(store: Store, plan: Plan) -> None:
    """Replace each earlier digest by the present one, if it is that of this call's function."""
    stored = store.inputs["model"]
    if plan.model and stored != plan.problem and _stands_for(stored, plan.model, store):
        store.set_inputs(store.inputs | {"model": plan.problem})
    for label, method in plan.methods.items():
        present = plan.sources[label]
        for stored in set(store.sources(label, present).values()) if callable(method) else ():
            is_rescaled_alike = stored.endswith(RESCALED) == present.endswith(RESCALED)
            if is_rescaled_alike and _stands_for(stored.removesuffix(RESCALED), method, store):
                query = "UPDATE solves SET source = ? WHERE method = ? AND source = ?"
                store.execute(query, (present, label, stored))


def _stands_for(stored: Any, function: Any, store: Store) -> bool:
    try:
        if any(stored == format3_fingerprint(function, stale) for stale in (False, True)):
            return True
        if stored != _format2_fingerprint(function):
            return False
    except InputError:  # no release has stored this function, then
        return False
    LOGGER.warning(
        f"{store.path} has an older format, which may have missed a change in the modules of "
        "your functions."
    )
    return True


def format3_fingerprint(thing: Any, all_stale: bool = False) -> str:
    """Return the digest of formats 3 and 4, and after a plus sign that of any indirect parts.

    It told whether the variables of a Pyomo model were stale, as all are after any solve.
    """
    walk = _Format3Walk(all_stale)
    digest = digest_of(walk.parts(thing))
    indirect = list(walk.indirect_parts())
    return f"{digest}+{digest_of(iter(indirect))}" if indirect else digest


def _format2_fingerprint(thing: Any) -> str:
    """Return the digest of format 2, which has no indirect parts."""
    return digest_of(_Format2Walk().parts(thing))


class _Format3Walk(Walk):
    _format = 3

    def __init__(self, all_stale: bool = False) -> None:
        super().__init__()
        self._all_stale = all_stale

    def _is_of_a_library(self, function: types.FunctionType) -> bool:
        return is_installed(function.__module__) or is_installed_file(function.__code__.co_filename)

    def _is_known_by_name(self, thing: Any) -> bool:
        return is_known_by_name(thing)

    def _class_of_named_tuple(self, thing: Any) -> Iterator[Any]:
        return iter(())

    def _digest_in_set(self, member: Any) -> str:
        return format3_fingerprint(member)

    def _body(self, function: types.FunctionType) -> Any:
        code = function.__code__
        has_file = code.co_filename == function.__globals__.get("__file__")
        if function.__name__ == "<lambda>" or (has_file and not is_in_its_file(code)):
            return code
        try:
            return inspect.getsource(function).strip() or code
        except (OSError, TypeError):
            return code

    def _names_in(self, code: types.CodeType) -> set[str]:
        return names_in(code)

    def _written_in(self, cls: type) -> Any:
        def is_kept(name: str, member: Any) -> bool:
            is_pythons = name == "_abc_impl" or (name.startswith("_") and name.endswith("_"))
            is_slot = inspect.ismemberdescriptor(member)
            return inspect.isfunction(member) or not (is_pythons or is_slot)

        return {name: own for name, own in vars(cls).items() if is_kept(name, own)}

    def _state(self, thing: Any) -> Iterator[Any]:
        if isinstance(thing, Channels):
            return iter((Channels, (Channels,), earlier_fields(thing, self._format), [], []))
        if isinstance(thing, MODEL_PARTS):
            return iter(model_state(thing, self._all_stale))
        return pickled_state(thing)


class _Format2Walk(_Format3Walk):
    _format = 2

    def _is_of_a_library(self, function: types.FunctionType) -> bool:
        """Where the standard library wraps a function of the user's, the wrapper counts too."""
        return is_installed(function.__module__) or "site-packages" in function.__code__.co_filename

    def _digest_in_set(self, member: Any) -> str:
        return _format2_fingerprint(member)

    def _state(self, thing: Any) -> Iterator[Any]:
        if isinstance(thing, Precoding | Beamformers):
            return iter((type(thing), (type(thing),), first_fields(thing), [], []))
        return super()._state(thing)
