"""A sweep's file, which is an SQLite database. docs/sweeps.md describes its tables."""

import io
import json
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.sweeps import migration
from pyomo_miso.sweeps.cases import name_of
from pyomo_miso.sweeps.tasks import ARRAYS, COUNTED, Finding, Key
from pyomo_miso.version import __version__

FORMAT = 6
_USUAL_FORMAT = 5
"""It has the same tables. A study keeps it unless its hardware needs the newer one."""
_APPLICATION = int.from_bytes(b"miso", "big")
_FINDING = "status, value, bound, sense, seconds, nodes, message"
_SOLVE = (
    "axes TEXT, sample INTEGER, power_db REAL, method TEXT, status TEXT NOT NULL, value REAL, "
    "bound REAL, sense INTEGER, seconds REAL, nodes INTEGER, message TEXT, source TEXT, "
    "effort TEXT, beamformers BLOB, certificate BLOB, phases BLOB, combiners BLOB"
)
_CREATE = (
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {_USUAL_FORMAT}",
    "CREATE TABLE sweep (inputs TEXT NOT NULL, written_by TEXT NOT NULL)",
    "CREATE TABLE samples (axes TEXT, sample INTEGER, digest TEXT NOT NULL, kind TEXT, "
    "channel BLOB, PRIMARY KEY (axes, sample))",
    f"CREATE TABLE solves ({_SOLVE}, PRIMARY KEY (axes, sample, power_db, method))",
    f"CREATE TABLE replaced ({_SOLVE})",
)
_KEY = "axes = ? AND sample = ? AND power_db = ? AND method = ?"


class Stored(NamedTuple):
    """A solve in the file, without its arrays."""

    finding: Finding
    effort: str  # the options and the time limit of its last run, as JSON
    has_beamformers: bool
    has_certificate: bool


class SolveRecord(NamedTuple):
    """A row of the table `solves` as the file holds it, with all that tables and labels show."""

    case: str
    sample: int
    power_db: float
    method: str
    status: str
    value: float | None
    bound: float | None
    sense: int
    seconds: float | None
    nodes: int | None
    message: str
    beamformers: bytes | None
    phases: bytes | None
    combiners: bytes | None

    @property
    def key(self) -> Key:
        return Key(*self[:4])


class Store:
    """An open file. All changes are made within `changing`."""

    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self.path = path
        self.execute = connection.execute
        self._connection = connection
        self.inputs: dict[str, Any] = {}  # it is empty for a new file

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Make all of a block's changes or none, while no other process makes any.

        The first change creates the tables, or migrates those of an older format.
        """
        self.execute("BEGIN IMMEDIATE")
        try:
            self._bring_up_to_date()
            yield
        except BaseException:
            self._connection.rollback()
            raise
        self.execute("COMMIT")

    def _bring_up_to_date(self) -> None:
        version = _version(self._connection, self.path)
        if version == 0:
            self._create()
        elif version < _USUAL_FORMAT:
            migration.migrate(self._connection, version, self._create)
        self._read_inputs()

    def _create(self) -> None:
        for statement in _CREATE:
            self.execute(statement)

    def _read_inputs(self) -> None:
        found = self.execute("SELECT inputs FROM sweep").fetchone()
        try:
            self.inputs = json.loads(found[0]) if found else {}
        except (TypeError, ValueError):
            raise InputError(f"{self.path} is damaged: its inputs are no JSON.") from None

    def set_inputs(self, inputs: dict[str, Any]) -> None:
        if inputs != self.inputs:
            self.execute("DELETE FROM sweep")
            self.execute("INSERT INTO sweep VALUES (?, ?)", (json.dumps(inputs), __version__))
            self.inputs = inputs

    def take_newest_format(self) -> None:
        """Keep the file from releases that know only the phases [element] of one surface."""
        self.execute(f"PRAGMA user_version = {FORMAT}")

    # The samples.

    def digests(self, case: str) -> list[str]:
        """Return the digests of a case's channels, by sample."""
        found = self.execute("SELECT digest FROM samples WHERE axes = ? ORDER BY sample", (case,))
        return [digest for (digest,) in found]

    def has_samples(self) -> bool:
        """Return whether the samples are channels, and not only numbers for a model function."""
        return self.execute("SELECT 1 FROM samples LIMIT 1").fetchone() is not None

    def has_kind(self, kind: str) -> bool:
        """Return whether some stored channel is of this kind."""
        query = "SELECT 1 FROM samples WHERE kind = ? LIMIT 1"
        return self.execute(query, (kind,)).fetchone() is not None

    def add_digests(self, case: str, digests: list[str]) -> None:
        rows = ((case, sample, digest) for sample, digest in enumerate(digests))
        query = "INSERT OR IGNORE INTO samples VALUES (?, ?, ?, NULL, NULL)"
        self._connection.executemany(query, rows)

    def keep_channels(self, case: str, kind: str, channels: Iterable[Array]) -> None:
        """Store the channels themselves, beside their digests."""
        rows = ((kind, as_blob(H), case, sample) for sample, H in enumerate(channels))
        query = "UPDATE samples SET kind = ?, channel = ? WHERE axes = ? AND sample = ?"
        self._connection.executemany(f"{query} AND channel IS NULL", rows)

    def channel(self, case: str, sample: int) -> tuple[str, Array] | None:
        """Return a sample's kind and channel, if they are stored."""
        query = "SELECT kind, channel FROM samples WHERE axes = ? AND sample = ?"
        kind, blob = self.execute(query, (case, sample)).fetchone() or (None, None)
        return None if blob is None else (str(kind), from_blob(blob))

    # The solves.

    def rows(self) -> Iterator[SolveRecord]:
        """Return all solves, in the order of their keys.

        Tables, figures, labels and the verification all read the solves here and nowhere else, so
        that none of them can show a number that the verification has not seen.
        """
        key = "axes, sample, power_db, method"
        columns = f"{key}, {_FINDING}, {', '.join(ARRAYS)}"
        return map(SolveRecord._make, self.execute(f"SELECT {columns} FROM solves ORDER BY {key}"))

    def listed_rows(self) -> Iterator[SolveRecord]:
        """Return the solves that belong to the inputs. Only an edited file has any others."""
        return filter(self.listing(), self.rows())

    def listing(self) -> Callable[[SolveRecord], bool]:
        """Return a test of whether the inputs list a solve's case, sample, power and method."""
        cases = set(map(name_of, self.inputs["over"]))
        samples = range(self.inputs["samples"])
        powers = set(self.inputs["powers"])
        methods = self.inputs["methods"]
        return lambda row: (
            row.case in cases
            and isinstance(row.sample, int)
            and row.sample in samples
            and row.power_db in powers
            and row.method in methods
        )

    def has_plain_tables(self) -> bool:
        """Return whether no table is a view, which could give each reader other rows."""
        query = "SELECT lower(name) FROM sqlite_master WHERE type = 'table' AND rootpage > 0"
        return {"sweep", "samples", "solves"} <= {name for (name,) in self.execute(query)}

    def find(self, key: Key) -> Stored | None:
        columns = f"{_FINDING}, effort, length(beamformers) > 0, length(certificate) > 0"
        found = self.execute(f"SELECT {columns} FROM solves WHERE {_KEY}", key).fetchone()
        if found is None:
            return None
        *finding, effort, has_beamformers, has_certificate = found
        return Stored(Finding(*finding), effort, bool(has_beamformers), bool(has_certificate))

    def finding(self, key: Key) -> Finding | None:
        """Return a solve with its beamformers and its certificate."""
        query = f"SELECT {', '.join(ARRAYS)}, certificate, {_FINDING} FROM solves WHERE {_KEY}"
        found = self.execute(query, key).fetchone()
        if found is None:
            return None
        certificate, *rest = found[len(ARRAYS) :]
        arrays = {name: own and from_blob(own) for name, own in zip(ARRAYS, found, strict=False)}
        stored: dict[str, Any] = {"certificate": certificate, **arrays}
        return Finding(*rest)._replace(**stored)

    def source(self, key: Key) -> str | None:
        """Return the digest of what has made a solve."""
        found = self.execute(f"SELECT source FROM solves WHERE {_KEY}", key).fetchone()
        return found[0] if found else None

    def certificate(self, key: Key) -> bytes | None:
        """Return the content of a solve's certificate, if it has one."""
        found = self.execute(f"SELECT certificate FROM solves WHERE {_KEY}", key).fetchone()
        return found[0] if found else None

    def put(self, key: Key, finding: Finding, source: str, effort: str) -> None:
        if finding.phases is not None and finding.phases.ndim > 1:
            self.take_newest_format()
        arrays = (getattr(finding, name) for name in ARRAYS)
        beams, *others = (None if array is None else as_blob(array) for array in arrays)
        row = (*key, *finding[:7], source, effort, beams, finding.certificate, *others)
        self.execute(f"REPLACE INTO solves VALUES ({', '.join('?' * len(row))})", row)

    def sources(self, method: str, other_than: str) -> dict[Key, str]:
        """Return the sources of a method's solves, apart from those with this one."""
        query = "SELECT axes, sample, power_db, method, source FROM solves WHERE method = ?"
        found = self.execute(f"{query} AND source != ?", (method, other_than))
        return {Key(*key): source for *key, source in found}

    def has_results(self) -> bool:
        """Return whether any solve has done more than fail."""
        query = "SELECT 1 FROM solves WHERE status != 'failed' LIMIT 1"
        return self.execute(query).fetchone() is not None

    def has_left_out(self) -> bool:
        """Return whether some solve is missing from the means."""
        query = f"SELECT 1 FROM solves WHERE status NOT IN {COUNTED} LIMIT 1"
        return self.execute(query).fetchone() is not None

    def set_aside(self, keys: list[Key]) -> None:
        """Move solves that no longer belong to their method to the table `replaced`."""
        self._connection.executemany(
            f"INSERT INTO replaced SELECT * FROM solves WHERE {_KEY}", keys
        )
        self._connection.executemany(f"DELETE FROM solves WHERE {_KEY}", keys)

    def start_anew(self) -> None:
        """Set all solves aside, and forget the samples and the inputs."""
        self.execute("INSERT INTO replaced SELECT * FROM solves")
        for table in ("solves", "samples", "sweep"):
            self.execute(f"DELETE FROM {table}")
        self.inputs = {}


@contextmanager
def read_only(path: Path, at_length: bool = False) -> Iterator[Store]:
    """Open a file as it is at one moment, and leave it as it is.

    An old format is read in a temporary copy. So is a file that is read `at_length`, as a running
    sweep would otherwise have to wait.
    """
    if not path.is_file():
        raise InputError(f"There is no sweep at {path}.")
    with _connected(path) as connection:
        connection.execute("BEGIN")
        version = _version(connection, path)
        if version == 0:
            raise InputError(f"{path} is not a sweep's file: it is empty.")
        if version >= _USUAL_FORMAT and not at_length:
            store = Store(connection, path)
            store._read_inputs()
            yield store
            return
        with closing(sqlite3.connect("", isolation_level=None)) as copy:  # a temporary file
            connection.backup(copy)
            connection.rollback()
            store = Store(copy, path)
            with store.changing():
                pass
            yield store


@contextmanager
def writing(path: Path) -> Iterator[Store]:
    """Open a file that may not exist yet. Its inputs are read at each `changing`."""
    with _connected(path) as connection:
        yield Store(connection, path)


@contextmanager
def _connected(path: Path) -> Iterator[sqlite3.Connection]:
    file = path.absolute()  # SQLite would not take ":memory:" or "file:a" for the name of a file
    if file.is_dir():
        raise InputError(f"{file} is a folder. Name a file for the sweep, such as study.db.")
    try:
        with closing(sqlite3.connect(file, timeout=60, isolation_level=None)) as connection:
            yield connection
    except sqlite3.Error as error:
        raise InputError(f"Cannot use {path} as a sweep's file: {error}.") from None


def _version(connection: sqlite3.Connection, path: Path) -> int:
    """Return the file's format, or 0 if the file is new."""
    (application,) = connection.execute("PRAGMA application_id").fetchone()
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if application != _APPLICATION:
        if application or version or connection.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise InputError(f"{path} is not a sweep's file. Name another; it is untouched.")
        return 0
    if version > FORMAT:
        raise InputError(f"{path} has the newer format {version}. Upgrade pyomo-miso.")
    return int(version)


# An array is stored as the content of a .npy file. NumPy takes longer over a small array's header
# than the solver over its problem, so headers are remembered.


def as_blob(array: Array) -> bytes:
    return _header_for(array.shape) + array.astype("<c16").tobytes()


def from_blob(blob: bytes) -> Array:
    start = blob.find(b"\n", 10) + 1  # the header ends in a line break, after ten bytes of sizes
    shape, by_columns, dtype = _parsed(blob[:start])
    return np.frombuffer(blob, dtype, offset=start).reshape(shape, order="F" if by_columns else "C")


@lru_cache
def _header_for(shape: tuple[int, ...]) -> bytes:
    stream = io.BytesIO()
    header = {"descr": "<c16", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue()


@lru_cache
def _parsed(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    stream = io.BytesIO(header)
    np.lib.format.read_magic(stream)
    return np.lib.format.read_array_header_1_0(stream)
