"""A sweep's file: an SQLite database, committed after each solve. See docs/sweeps.md."""

import io
import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.sweeps.job import Finding, Task
from pyomo_miso.version import __version__

FORMAT = 2
_APPLICATION = int.from_bytes(b"miso", "big")
_FORMAT_1 = (
    f"PRAGMA application_id = {_APPLICATION}",
    "CREATE TABLE sweep (inputs TEXT NOT NULL, written_by TEXT NOT NULL)",
    "CREATE TABLE solves (sample INTEGER, power_db REAL, method TEXT, status TEXT NOT NULL, "
    "value REAL, bound REAL, sense INTEGER, seconds REAL, nodes INTEGER, message TEXT, "
    "PRIMARY KEY (sample, power_db, method)) WITHOUT ROWID",
)
_TO_FORMAT_2 = (
    "CREATE TABLE samples (sample INTEGER PRIMARY KEY, digest TEXT NOT NULL)",
    "CREATE TABLE details (sample INTEGER, power_db REAL, method TEXT, source TEXT, "
    "effort TEXT, beamformers BLOB, PRIMARY KEY (sample, power_db, method))",
    "CREATE TABLE replaced AS SELECT * FROM solves JOIN details USING (sample, power_db, method)",
    "PRAGMA user_version = 2",
)
_KEY = "sample = ? AND power_db = ? AND method = ?"
_WHOLE = "solves LEFT JOIN details USING (sample, power_db, method)"


class Stored(NamedTuple):
    """The last three are None for a solve of format 1."""

    status: str
    value: float | None
    bound: float | None
    source: str | None
    effort: str | None
    beamformers: int | None  # their size


class Store:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self.rows, self._many = connection.execute, connection.executemany
        self.version = self.rows("PRAGMA user_version").fetchone()[0]
        self.inputs: dict[str, Any] = {}
        if self.version:
            self.inputs = json.loads(self.rows("SELECT * FROM sweep").fetchone()[0])

    @contextmanager
    def _together(self) -> Iterator[None]:
        self.rows("BEGIN")
        yield  # after an exception, closing the connection takes all of it back
        self.rows("COMMIT")

    def digests(self) -> list[str]:
        """Of the samples; format 1 has only one of them all, in its inputs."""
        found = self.rows("SELECT digest FROM samples ORDER BY sample") if self.version > 1 else ()
        return [digest for (digest,) in found]

    def declare(self, inputs: dict[str, Any], digests: list[str]) -> None:
        """Create the file or bring it to the present format, with these inputs."""
        if self.version == FORMAT and inputs == self.inputs:
            return
        with self._together():
            for statement in (*_FORMAT_1 * (self.version < 1), *_TO_FORMAT_2 * (self.version < 2)):
                self.rows(statement)
            self.rows("DELETE FROM sweep")
            self.rows("INSERT INTO sweep VALUES (?, ?)", (json.dumps(inputs), __version__))
            self._many("INSERT OR IGNORE INTO samples VALUES (?, ?)", enumerate(digests))
        self.version, self.inputs = FORMAT, inputs

    def find(self, sample: int, power_db: float, method: str) -> Stored | None:
        query = (
            f"SELECT status, value, bound, source, effort, length(beamformers) FROM {_WHOLE} "
            f"WHERE {_KEY}"
        )
        return next(map(Stored._make, self.rows(query, (sample, power_db, method))), None)

    def sources(self, method: str) -> dict[tuple[int, float], str | None]:
        found = self.rows(
            f"SELECT sample, power_db, source FROM {_WHOLE} WHERE method = ?", (method,)
        )
        return {(sample, power_db): source for sample, power_db, source in found}

    def set_aside(self, keys: list[tuple[int, float, str]]) -> None:
        """Move solves that no longer belong to their method to the table `replaced`."""
        with self._together():
            self._many(f"INSERT INTO replaced SELECT * FROM {_WHOLE} WHERE {_KEY}", keys)
            for table in ("solves", "details"):
                self._many(f"DELETE FROM {table} WHERE {_KEY}", keys)

    def add(self, task: Task, finding: Finding, effort: str) -> None:
        key, beams = task[:3], None
        if finding.beamformers is not None:
            np.save(buffer := io.BytesIO(), finding.beamformers)
            beams = buffer.getvalue()
        with self._together():
            self.rows(f"REPLACE INTO solves VALUES ({', '.join('?' * 10)})", (*key, *finding[:7]))
            self.rows(
                "REPLACE INTO details VALUES (?, ?, ?, ?, ?, ?)", (*key, task.source, effort, beams)
            )

    def beamformers(self, method: str) -> Iterator[tuple[int, float, Array]]:
        query = (
            "SELECT sample, power_db, beamformers FROM details WHERE method = ? AND beamformers "
            "IS NOT NULL"
        )
        for sample, power_db, data in self.rows(query, (method,)) if self.version > 1 else ():
            yield sample, power_db, np.load(io.BytesIO(data), allow_pickle=False)


@contextmanager
def open_store(path: Path, create: bool = False) -> Iterator[Store]:
    """Reading changes nothing. A new file has no inputs until they are declared."""
    if not (create or path.is_file()):
        raise InputError(f"There is no sweep at {path}.")
    try:
        with closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as connection:
            run = connection.execute
            run("PRAGMA cache_size = -256")
            new = create and not run("PRAGMA page_count").fetchone()[0]
            if not new and run("PRAGMA application_id").fetchone()[0] != _APPLICATION:
                raise InputError(f"{path} is not a sweep's file. Name another; it is untouched.")
            if (version := run("PRAGMA user_version").fetchone()[0]) > FORMAT:
                raise InputError(f"{path} has the newer format {version}. Upgrade pyomo-miso.")
            yield Store(connection)
    except sqlite3.Error as error:
        raise InputError(f"Cannot use {path} as a sweep's file: {error}.") from None
