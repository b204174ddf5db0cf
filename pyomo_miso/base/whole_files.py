"""Write a file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def draft_of(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a path to write to, whose file replaces the one at `path` if the block succeeds.

    The draft has the same name in a hidden folder, as some writers take the format from the name.
    A pipe or a device is written to directly.
    """
    given = Path(path).expanduser()  # as pandas does
    if (given.exists() and not given.is_file()) or given.parent in (Path("/dev"), Path("/dev/fd")):
        yield given
        return
    target = Path(os.path.realpath(given))  # a link stays a link
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{path} is read-only")
    folder = target.with_name(f".part-{uuid.uuid4().hex[:12]}")
    try:
        folder.mkdir()
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(target.parent)) from None
    try:
        draft = folder / given.name
        yield draft
        with draft.open("r+b") as stream:
            os.fsync(stream.fileno())
        with suppress(OSError):
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
