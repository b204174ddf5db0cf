"""A sweep's file: an SQLite database, committed after each solve. See docs/sweeps.md."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from pyomo_miso.errors import InputError
from pyomo_miso.sweeps.job import Finding, Task
from pyomo_miso.version import __version__

FORMAT = 1
_APPLICATION = int.from_bytes(b"miso", "big")
_TABLES = (
    "CREATE TABLE sweep (inputs TEXT NOT NULL, written_by TEXT NOT NULL)",
    "CREATE TABLE solves (sample INTEGER, power_db REAL, method TEXT, status TEXT NOT NULL, "
    "value REAL, bound REAL, sense INTEGER, seconds REAL, nodes INTEGER, message TEXT, "
    "PRIMARY KEY (sample, power_db, method)) WITHOUT ROWID",
)


class Store:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self.rows = connection.execute
        self.inputs: dict[str, Any] = json.loads(self.rows("SELECT * FROM sweep").fetchone()[0])

    def status(self, sample: int, power_db: float, method: str) -> str | None:
        query = "SELECT status FROM solves WHERE sample = ? AND power_db = ? AND method = ?"
        return next((status for (status,) in self.rows(query, (sample, power_db, method))), None)

    def add(self, task: Task, finding: Finding) -> None:
        self.rows(f"REPLACE INTO solves VALUES ({', '.join('?' * 10)})", (*task[:3], *finding))


@contextmanager
def open_store(path: Path, inputs: dict[str, Any] | None = None) -> Iterator[Store]:
    """With `inputs`, create the file if it is new, and refuse one made from other inputs."""
    if inputs is None and not path.is_file():
        raise InputError(f"There is no sweep at {path}.")
    try:
        with closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as connection:
            run = connection.execute
            run("PRAGMA cache_size = -256")
            if inputs is not None and not run("PRAGMA page_count").fetchone()[0]:
                run("BEGIN")
                marks = f"PRAGMA application_id = {_APPLICATION}", f"PRAGMA user_version = {FORMAT}"
                for statement in (*marks, *_TABLES):
                    run(statement)
                run("INSERT INTO sweep VALUES (?, ?)", (json.dumps(inputs), __version__))
                run("COMMIT")
            if run("PRAGMA application_id").fetchone()[0] != _APPLICATION:
                raise InputError(f"{path} is not a sweep's file. Name another; it is untouched.")
            if (version := run("PRAGMA user_version").fetchone()[0]) > FORMAT:
                raise InputError(f"{path} has the newer format {version}. Upgrade pyomo-miso.")
            store = Store(connection)
            if inputs is not None:
                _same_inputs(path, store.inputs, json.loads(json.dumps(inputs)))
            yield store
    except sqlite3.Error as error:
        raise InputError(f"Cannot use {path} as a sweep's file: {error}.") from None


def _same_inputs(path: Path, stored: dict[str, Any], given: dict[str, Any]) -> None:
    changes = [
        f"{name} was {stored.get(name)}, is {value}"
        for name, value in given.items()
        if stored.get(name) != value
    ]
    if changes:
        raise InputError(
            f"{path} holds a sweep with other inputs: {'; '.join(changes)}. Repeat the original "
            "inputs to resume it, or name a new file."
        )
