"""Tell the user's own code from installed libraries, and find what it names and imports."""

import dis
import importlib.util
import inspect
import os
import site
import sys
import sysconfig
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

from pyomo_miso.errors import InputError
from pyomo_miso.sweeps.syntax import all_code, is_in_its_file


def is_installed(module: str | None) -> bool:
    """Return whether a module is a library's. Those are known by name, to outlive an upgrade."""
    top = (module or "").split(".")[0]
    file = getattr(sys.modules.get(top), "__file__", None)
    if top == "pyomo_miso":
        return True
    if top in sys.stdlib_module_names and not file:
        return True
    return isinstance(file, str) and is_installed_file(file)


@cache
def is_installed_file(file: str) -> bool:
    """Return whether a file lies where Python or a package manager has put it."""
    for folder in Path(file).resolve().parents if os.path.isabs(file) else ():
        if folder in _library_folders():
            return True
        if folder.name in ("site-packages", "dist-packages") and any(folder.glob("*-info")):
            return True  # another environment, which is on the path
    return False


@cache
def _library_folders() -> set[Path]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [os.path.dirname(os.__file__), site.getusersitepackages()]
    return {Path(folder).resolve() for folder in folders}


def imported_sources(function: FunctionType) -> list[bytes]:
    """Return the text of the user's files that a function imports in its body. None is imported.

    Raises:
        InputError: Such a file has been edited since its import, so its text is not what runs.
    """
    files: set[Path] = set()
    for code in all_code(function.__code__):
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for place, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":  # its level and its list of names are loaded before it
                level, members = (own.argval for own in steps[place - 2 : place])
                with suppress(ImportError, ValueError):
                    package = function.__globals__.get("__package__")
                    name = importlib.util.resolve_name("." * level + step.argval, package)
                    for own in (name, *(f"{name}.{member}" for member in members or ())):
                        files.update(_own_files(own))
    for module in list(sys.modules.values()) if files else ():
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and Path(file) in files and _is_outdated(module):
            raise InputError(
                f"{file} has been edited since it was imported, so the sweep would run its old "
                f"code. Restart Python, or call importlib.reload on {module.__name__}."
            )
    return [file.read_bytes() for file in sorted(files)]


def _is_outdated(module: ModuleType) -> bool:
    """Return whether some function of a module differs from the one in its file."""
    return any(
        inspect.isfunction(own)
        and own.__code__.co_filename == module.__file__
        and not is_in_its_file(own.__code__)
        for own in vars(module).values()
    )


def _own_files(module: str) -> list[Path]:
    """Return the files of a module and of the packages above it, if they are the user's."""
    top, *inner = module.split(".")
    spec = None if top == "pyomo_miso" else importlib.util.find_spec(top)
    if spec is None:
        return []
    candidates = [Path(spec.origin)] if spec.has_location and spec.origin else []
    for folder in spec.submodule_search_locations or ():
        for depth in range(1, len(inner) + 1):
            path = Path(folder, *inner[:depth])
            candidates += [path.with_suffix(".py"), path / "__init__.py"]
    return [file for file in candidates if file.is_file() and not is_installed_file(str(file))]


def names_in(code: CodeType) -> set[str]:
    """Return the globals and attributes that some code names."""
    return {name for own in all_code(code) for name in own.co_names}
