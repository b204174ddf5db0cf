"""Keep compiled code on disk. Importing this needs numba.

numba's own cache overlooks a folder that it cannot write to, and fails on a damaged file. This one
takes its place, in the same folders.
"""

import gzip
import hashlib
import inspect
import pickle
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.compiler import CompileResult

from pyomo_miso.base.whole_files import draft_of


class CodeCache(caching.NullCache):
    """The files of one function. It reads the first that is whole, and writes the first it can."""

    def __init__(self, function: Callable[..., Any], digest: int) -> None:
        """The `digest` stands for all sources that are compiled into the function."""
        source = inspect.getfile(function)
        locators = [caching.InTreeCacheLocator, caching.UserWideCacheLocator]
        if numba.config.CACHE_DIR:
            locators.insert(0, caching.UserProvidedCacheLocator)
        self.folders = [Path(locator(function, source).get_cache_path()) for locator in locators]
        self.file: Path | None = None
        """The one that the code was read from or written to."""
        self.troubles: list[str] = []
        """What the user has yet to be told."""
        self._name = f"{Path(source).stem}.{digest:x}"
        self._wrapper = Path(source).read_bytes()

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        """Return the compiled function, or None to have numba compile it."""
        context.refresh()
        for file in self._files(signature, context.codegen()):
            try:
                parts = pickle.loads(gzip.decompress(file.read_bytes()))  # gzip has a checksum
            except (FileNotFoundError, NotADirectoryError):
                continue
            except (OSError, EOFError, zlib.error) as error:
                self.troubles.append(f"The cache file {file} is not used: {error}.")
                continue
            self.file = file
            return CompileResult._rebuild(context, *parts)
        return None

    def save_overload(self, signature: Any, compiled: CompileResult) -> None:
        """Keep a function that numba has just compiled."""
        content = gzip.compress(serialize.dumps(compiled._reduce()), compresslevel=1)
        for file in self._files(signature, compiled.codegen):
            try:
                file.parent.mkdir(parents=True, exist_ok=True)
                with draft_of(file) as draft:
                    draft.write_bytes(content)
            except OSError:
                continue
            self.file = file
            return
        self.troubles.append(
            "No cache can be written, so each process compiles anew. Set NUMBA_CACHE_DIR to a "
            "writable folder."
        )

    def _files(self, signature: Any, codegen: Any) -> list[Path]:
        """Code for other sources, versions or processors has other names, and is never opened."""
        made_for = signature, codegen.magic_tuple(), numba.__version__, sys.version_info[:2]
        key = hashlib.sha256(self._wrapper + repr(made_for).encode()).hexdigest()[:16]
        return [folder / f"{self._name}.{key}.nbc" for folder in self.folders]
