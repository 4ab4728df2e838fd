"""The SQLite file of --state. It stands in for the daemon's topics, and one transaction commits to all of them.

    entries     values under keys, as in a compacted topic: the journal of unit state, the models and the samples
    commands    what operators have said, in order
    events      all but flagged records, each with whether someone has been told of it
    marks       the records that have been counted: see seen.py
    files       the size and the time of each file that --follow has read

One process writes, and holds a lock for that. Others may read, and add commands, at any time.
"""

import fcntl
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import msgspec

from monitor.errors import InputError
from monitor.store.codec import FormatError, NewerFormat
from monitor.training.controls import Command

FILE = "state.sqlite"

_VERSION = 1  # of the tables; what they hold has its own format
_WAIT_SECONDS = 60  # for another process's transaction
_TABLES = [
    "entries (kind TEXT, key BLOB, value BLOB NOT NULL, PRIMARY KEY (kind, key))",
    "commands (number INTEGER PRIMARY KEY, command BLOB NOT NULL)",
    "events (number INTEGER PRIMARY KEY, event BLOB NOT NULL, is_told INTEGER NOT NULL)",
    "marks (number INTEGER PRIMARY KEY, first REAL, last REAL, marks BLOB NOT NULL)",
    "files (path BLOB PRIMARY KEY, size INTEGER, changed INTEGER)",
]

Stamp = tuple[int, int]  # of a file: its size, and when it was changed, in nanoseconds


class Database:
    """Whatever SQLite refuses is raised as an InputError, and leaves the file as it was."""

    def __init__(self, directory: Path, is_writer: bool = False) -> None:
        """Only the writer makes a new one."""
        self.directory = directory
        self._lock = _locked(directory) if is_writer else None
        if not (is_writer or (directory / FILE).is_file()):
            raise InputError(f"{directory} holds no state. `monitor score` or `monitor run` with --state makes it.")
        with self._explained():
            self._connection = sqlite3.connect(directory / FILE, _WAIT_SECONDS, isolation_level=None)
            (version,) = self._connection.execute("PRAGMA user_version").fetchone()
            if version > _VERSION:
                raise NewerFormat(version, _VERSION, "tables of version")
            if not version:
                self._create()

    def _create(self) -> None:
        self._connection.execute("PRAGMA journal_mode = WAL")  # so that readers never hold up the writer
        with self.writing():
            for table in _TABLES:
                self._connection.execute(f"CREATE TABLE IF NOT EXISTS {table}")
            self._connection.execute("CREATE INDEX IF NOT EXISTS marks_by_time ON marks (last, first)")
            self._connection.execute("CREATE INDEX IF NOT EXISTS untold ON events (number) WHERE NOT is_told")
            self._connection.execute(f"PRAGMA user_version = {_VERSION}")

    def close(self) -> None:
        """It gives up the lock too."""
        self._connection.close()
        if self._lock is not None:
            os.close(self._lock)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, FormatError) as error:
            raise InputError(f"The state in {self.directory} can't be used, and is left as it is: {error}.") from None

    @contextmanager
    def _transaction(self, kind: str) -> Iterator[None]:
        with self._explained(), self._connection:
            self._connection.execute(f"BEGIN {kind}")
            yield

    def reading(self) -> AbstractContextManager[None]:
        """A context in which all that is read is of one commit."""
        return self._transaction("DEFERRED")

    def writing(self) -> AbstractContextManager[None]:
        """A context whose changes are all made, or none."""
        return self._transaction("IMMEDIATE")

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self._explained():
            return self._connection.execute(query, values).fetchall()

    def entries(self, kind: str) -> dict[bytes, bytes]:
        """In the order in which they were last written."""
        return dict(self._rows("SELECT key, value FROM entries WHERE kind = ? ORDER BY rowid", kind))

    def put(self, kind: str, pairs: Iterable[tuple[bytes, bytes | None]]) -> None:
        """A value of None deletes its key."""
        for key, value in pairs:
            if value is None:
                self._rows("DELETE FROM entries WHERE kind = ? AND key = ?", kind, key)
            else:
                self._rows("INSERT OR REPLACE INTO entries VALUES (?, ?, ?)", kind, key, value)

    def clear(self, kind: str) -> None:
        self._rows("DELETE FROM entries WHERE kind = ?", kind)

    def add_command(self, command: Command) -> None:
        self._rows("INSERT INTO commands (command) VALUES (?)", msgspec.json.encode(command))

    def commands(self, after: int = -1) -> list[tuple[int, Command]]:
        rows = self._rows("SELECT number, command FROM commands WHERE number > ? ORDER BY number", after)
        try:
            return [(number, msgspec.json.decode(text, type=Command)) for number, text in rows]
        except msgspec.DecodeError as error:
            raise InputError(f"{self.directory} has a command that this release can't read: {error}.") from None

    def add_events(self, events: Iterable[dict[str, Any]]) -> None:
        for event in events:
            self._rows("INSERT INTO events (event, is_told) VALUES (?, 0)", msgspec.json.encode(event))

    def untold_events(self) -> list[dict[str, Any]]:
        rows = self._rows("SELECT event FROM events WHERE NOT is_told ORDER BY number")
        return [msgspec.json.decode(text) for (text,) in rows]

    def mark_told(self) -> None:
        self._rows("UPDATE events SET is_told = 1 WHERE NOT is_told")

    def add_marks(self, first: float, last: float, marks: bytes) -> None:
        self._rows("INSERT INTO marks (first, last, marks) VALUES (?, ?, ?)", first, last, marks)

    def marks(self, first: float, last: float) -> list[bytes]:
        """Those whose times overlap these."""
        return [marks for (marks,) in self._rows("SELECT marks FROM marks WHERE last >= ? AND first <= ?", first, last)]

    def files(self) -> dict[Path, Stamp]:
        return {Path(os.fsdecode(path)): (size, changed) for path, size, changed in self._rows("SELECT * FROM files")}

    def add_files(self, stamps: dict[Path, Stamp]) -> None:
        for path, stamp in stamps.items():
            self._rows("INSERT OR REPLACE INTO files VALUES (?, ?, ?)", os.fsencode(path), *stamp)


def _locked(directory: Path) -> int:
    """The descriptor that holds the lock. The system gives it up when the process ends, however it does."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(directory / "writer.lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"Cannot write {directory}: {error.strerror}.") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        holder = os.read(descriptor, 20).decode(errors="replace")
        os.close(descriptor)
        raise InputError(f"The state in {directory} is in use by process {holder}. Only one may write it.") from None
    os.ftruncate(descriptor, 0)
    os.write(descriptor, b"%d" % os.getpid())
    return descriptor
