"""What a wire format is."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import iadd
from typing import Any, Protocol

import numpy as np

from monitor.ingest.columns import Column
from monitor.settings import Limits


@dataclass(frozen=True)
class Table:
    """Rows as columns of raw values, by the names in ``FieldFinder.names``. A field that no row has may be left out.

    A column is a list with None for what is absent. That of a numeric field may be an array with NaN, and that of the
    time an array of seconds where ``FieldFinder.takes_seconds`` allows it.
    """

    columns: dict[str, Column]
    message: np.ndarray  # (row,) the index of its message
    element: np.ndarray  # (row,) its number within the message, or -1 for a message that is one record

    def __len__(self) -> int:
        return len(self.message)

    @staticmethod
    def of_whole_messages(columns: dict[str, Column], message: np.ndarray) -> "Table":
        return Table(columns, message, np.full(len(message), -1))

    @staticmethod
    def join(tables: Sequence["Table"]) -> "Table":
        """They have the same columns."""
        columns = {name: _joined([table.columns[name] for table in tables]) for name in tables[0].columns}
        message = np.concatenate([table.message for table in tables])
        return Table(columns, message, np.concatenate([table.element for table in tables]))

    def where(self, kept: np.ndarray) -> "Table":
        """The rows for which the mask is true."""
        if kept.all():
            return self
        rows = np.flatnonzero(kept).tolist()
        columns: dict[str, Column] = {
            name: column[kept] if isinstance(column, np.ndarray) else [column[row] for row in rows]
            for name, column in self.columns.items()
        }
        return Table(columns, self.message[kept], self.element[kept])

    def renumbered(self, messages: np.ndarray) -> "Table":
        """For a table that was read from a selection of messages, with these indexes."""
        return replace(self, message=messages[self.message])


def _joined(parts: list[Any]) -> Column:
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    return reduce(iadd, (part.tolist() if isinstance(part, np.ndarray) else part for part in parts), [])


class WireFormat(Protocol):
    """Bytes to columns. A format knows nothing of envelopes, headers or the forms of values.

    No method blocks or does I/O, and each takes time and memory in proportion to its input, whatever the bytes.
    No message is longer than ``limits.message_bytes``; ``limits.nesting`` is for the format to enforce.
    """

    def parse(self, value: bytes) -> Any:
        """One message as dicts, lists and scalars. This defines the format.

        A list stands for several records, and may hold an Unreadable in place of a damaged one. Raises Unreadable for
        a message that is damaged as a whole, and nothing else.
        """

    def pieces(self, value: bytes) -> list[bytes]:
        """For a message that parses to a list: the bytes of each item, for its dead letter."""

    def read_columns(self, values: Sequence[bytes]) -> list[Table]:
        """A quicker way for those of the messages that it can read, which may be none. It never raises.

        A message's rows must be the ones that ``parse`` would lead to, whatever its neighbours and whatever came
        before. Every message without a row here is given to ``parse``.
        """


@dataclass(frozen=True)
class Schema:
    """A schema as a registry or a file gives it."""

    kind: str  # a key of SCHEMA_FORMATS
    source: bytes
    references: dict[str, bytes] = field(default_factory=dict)  # by name, each after those that it needs itself
    framed: bool = True  # whether its messages come in Confluent's framing


class BadSchema(ValueError):
    """The schema cannot be used. The message says why."""


def most_values(size: Any, limits: Limits) -> Any:
    """How many values a binary message of this size may hold, where a null or a default takes no bytes at all."""
    return np.minimum(10_000 + 64 * size, 10_000 + 2 * limits.message_bytes)


def first_present(columns: Sequence[Column]) -> Column:
    """For a field that has several places. Unless there is just one, they are lists."""
    merged = columns[0]
    for column in columns[1:]:
        merged = [later if first is None else first for first, later in zip(merged, column, strict=True)]
    return merged


def map_readable(
    read: Any, values: Sequence[bytes], errors: tuple[type[Exception], ...]
) -> tuple[list[Any], np.ndarray]:
    """What ``read`` gives for the values at which it does not raise, and their indexes. The loop runs in C."""
    results: list[Any] = []
    failed: list[int] = []
    remaining = map(read, values)
    while len(results) + len(failed) < len(values):
        try:
            results.extend(remaining)
        except errors:
            failed.append(len(results) + len(failed))
    indexes = np.arange(len(values))
    return results, np.delete(indexes, failed) if failed else indexes
