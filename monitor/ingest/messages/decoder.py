"""Decodes Kafka's messages into a Batch: their formats give columns, and keys, headers and timestamps fill the gaps."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from monitor.ingest.batch import Batch, Refusal
from monitor.ingest.cells import label
from monitor.ingest.columns import Column, Converted, Converter, Memo, join_time
from monitor.ingest.keeping import Keeper
from monitor.ingest.messages.documents import Row, RowReader
from monitor.ingest.messages.envelopes import NO_RECORD_OPERATIONS
from monitor.ingest.messages.formats.base import Table, WireFormat, first_present
from monitor.ingest.messages.json_text import to_json
from monitor.ingest.messages.keys import key_name
from monitor.ingest.messages.paths import CYCLE_FIELD, OPERATION, OWN_TIME, TIME_FIELD, FieldFinder
from monitor.ingest.messages.routing import Route, Router
from monitor.ingest.messages.unreadable import Unreadable
from monitor.ingest.names import HEADER, UNIT_FIELD
from monitor.ingest.times import TimeParser
from monitor.settings import Settings

_LATEST_TIMESTAMP = 2.5e14  # milliseconds: just before the year 10000


class Message(NamedTuple):
    """What the decoder uses of aiokafka's ConsumerRecord."""

    value: bytes | None
    key: bytes | None = None
    headers: Sequence[tuple[str, bytes | None]] = ()
    timestamp: int = 0  # in milliseconds


class MessageDecoder:
    """Whatever its bytes, each record of a message is in the Batch, is refused, or is counted as skipped."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._finder = FieldFinder(settings)
        self._router = Router(self._finder)
        self._reader = RowReader(self._finder)
        self._keeper = Keeper(settings)
        self._converter = Converter(settings)
        self._key_names = Memo(key_name)
        self._is_record = Memo(lambda operation: label(operation) not in NO_RECORD_OPERATIONS)
        self._sources = {name: settings.field(name).sources for name in self._finder.names}
        self.schemas = self._router.schemas

    def decode(self, messages: Sequence[Any], positions: np.ndarray) -> Converted:
        """``positions`` ascend, one for each Message. It never blocks: it raises SchemaPending instead."""
        refusals: list[Refusal] = []
        skipped: Counter[str] = Counter()
        tables: list[Table] = []
        for route in self._router.routes(messages):
            tables += self._read(route, positions, refusals, skipped)
        nothing = Table.of_whole_messages({}, np.empty(0, int))
        parts = [self._convert(table, messages, positions) for table in tables or [nothing]]
        return _merged(parts, refusals, skipped)

    def decode_waiting(self, messages: Sequence[Any], positions: np.ndarray) -> Converted:
        """For commands: it waits for the registry, and raises InputError if that is away."""
        return self.schemas.waiting(lambda: self.decode(messages, positions))

    def documents(self, messages: Sequence[Any]) -> list[Any]:
        """Each message as its format parses it, or an Unreadable. Like ``decode_waiting``, it waits."""
        documents: list[Any] = [None] * len(messages)
        for route in self.schemas.waiting(lambda: self._router.routes(messages)):
            for at, value in zip(route.messages.tolist(), route.values, strict=True):
                documents[at] = _parsed(route.format, value)
        return documents

    def elements(self, message: Any) -> list[bytes]:
        """For a message that was decoded into several records: the bytes for each one's dead letter."""
        (route,) = self._router.routes([message])
        assert not isinstance(route.format, Unreadable)
        document = route.format.parse(route.values[0])
        if not isinstance(document, list):
            return [_shown(row) for row in self._reader.rows(document)]
        elements = []
        for item, piece in zip(document, route.format.pieces(route.values[0]), strict=True):
            rows = self._reader.rows(item)
            elements += [piece] if len(rows) == 1 else [_shown(row) for row in rows]
        return elements

    def _read(self, route: Route, positions: np.ndarray, refusals: list[Refusal], skipped: Counter[str]) -> list[Table]:
        """Most messages are read as columns. The rest are parsed one by one."""
        tables = [] if isinstance(route.format, Unreadable) else self._read_columns(route.format, route.values)
        is_left = np.ones(len(route.values), bool)
        for table in tables:
            is_left[table.message] = False
        rows: list[Row] = []
        places: list[tuple[int, int]] = []
        for at in np.flatnonzero(is_left).tolist():
            own_rows = list(self._rows(_parsed(route.format, route.values[at])))
            if not own_rows:  # an empty list of records
                skipped["no_reading"] += 1
            for element, row in own_rows:
                if isinstance(row, Unreadable):
                    refusals.append(Refusal(int(positions[route.messages[at]]), element, row.reason, row.detail))
                else:
                    rows.append(row)
                    places.append((at, element))
        if rows:
            columns: dict[str, Column] = {name: [row.get(name) for row in rows] for name in set().union(*rows)}
            tables.append(Table(columns, *np.array(places).T))
        return [table.renumbered(route.messages) for table in tables if len(table)]

    def _read_columns(self, wire_format: WireFormat, values: Sequence[bytes]) -> list[Table]:
        tables = []
        for table in wire_format.read_columns(values):
            if self._finder.pattern:  # a message without any field under its plain name may have several units
                table = table.where(_has_any(table, self._settings.fields))
            seconds = table.columns.get(next(iter(self._settings.records.time), ""))
            # The slow way says what is wrong with a timestamp, or finds another.
            tables.append(table.where(~np.isnan(seconds)) if isinstance(seconds, np.ndarray) else table)
        return tables

    def _rows(self, document: Any) -> Iterator[tuple[int, Row | Unreadable]]:
        """With their element numbers."""
        if isinstance(document, list):
            return enumerate(row for item in document for row in self._reader.rows(item))
        rows = self._reader.rows(document)
        return enumerate(rows, -1 if len(rows) == 1 else 0)

    def _convert(self, table: Table, messages: Sequence[Any], positions: np.ndarray) -> Converted:
        skipped: Counter[str] = Counter()
        table = self._completed(table, messages)
        if OPERATION in table.columns:
            is_record = self._is_record.column(table.columns[OPERATION], bool)
            skipped["deleted"] = int(np.sum(~is_record))
            table = table.where(is_record)
        if self._settings.records.keep_when:
            kept = self._keeper.kept(table.columns, len(table))
            skipped["keep_when"] = int(np.sum(~kept))
            table = table.where(kept)
        converted = self._converter.convert(
            table.columns,
            self._units(table, messages),
            self._times(table, messages),
            table.columns[self._settings.records.cycle or CYCLE_FIELD],
            positions[table.message],
            table.element,
        )
        converted.skipped += skipped
        return converted

    def _completed(self, table: Table, messages: Sequence[Any]) -> Table:
        """With a column for every name, and with what the headers say."""
        columns = dict(table.columns)
        for name, sources in self._sources.items():
            before: list[Column] = []
            after: list[Column] = []
            for source in sources:
                if source.startswith(HEADER):
                    header = source.removeprefix(HEADER).strip()
                    own = [_header(messages[at], header) for at in table.message.tolist()]
                    (before if sources[0].startswith(HEADER) else after).append(own)
            if before or after:
                body = [_as_list(columns[name])] if name in columns else []
                columns[name] = first_present([*before, *body, *after])
            elif name not in columns:
                columns[name] = np.full(len(table), np.nan) if name in self._finder.numeric else [None] * len(table)
        return Table(columns, table.message, table.element)

    def _units(self, table: Table, messages: Sequence[Any]) -> Column:
        if self._settings.records.unit:
            return table.columns[self._settings.records.unit]
        keys = [self._key_names[messages[at].key] for at in table.message.tolist()]
        return first_present([table.columns[UNIT_FIELD], keys]) if self._finder.pattern else keys

    def _times(self, table: Table, messages: Sequence[Any]) -> Column:
        """The configured time, or else the format's own, or else Kafka's if none is configured."""
        records = self._settings.records
        columns = table.columns
        times = columns[records.time[0] if len(records.time) == 1 else TIME_FIELD]
        if isinstance(times, np.ndarray):
            return times
        if len(records.time) > 1:
            parts = zip(*(columns[name] for name in records.time), strict=True)
            times = first_present([times, [join_time(own) or None for own in parts]])
        if OWN_TIME in columns:
            own_times = columns[OWN_TIME]
            times = first_present([times, list(map(_as_moment, own_times)) if records.epoch_unit else own_times])
        if records.time or None not in times:
            return times
        stamps = np.clip([messages[at].timestamp or 0 for at in table.message.tolist()], 0, _LATEST_TIMESTAMP) / 1000
        if all(time is None for time in times):
            return stamps
        return first_present([times, [datetime.fromtimestamp(stamp, UTC) for stamp in stamps.tolist()]])


def _parsed(wire_format: WireFormat | Unreadable, value: bytes) -> Any:
    try:
        return wire_format if isinstance(wire_format, Unreadable) else wire_format.parse(value)
    except Unreadable as error:
        return error


def _has_any(table: Table, names: Sequence[str]) -> np.ndarray:
    found = np.zeros(len(table), bool)
    for name in table.columns.keys() & names:
        column = table.columns[name]
        found |= ~np.isnan(column) if isinstance(column, np.ndarray) else [cell is not None for cell in column]
    return found


def _shown(row: Row | Unreadable) -> bytes:
    """One of the rows of a list has no bytes of its own."""
    return b"" if isinstance(row, Unreadable) else to_json({name.strip(): value for name, value in row.items()})


def _header(message: Any, name: str) -> str | None:
    """As in Kafka's own clients, the last of that name counts."""
    return next((key_name(value) for own, value in reversed(message.headers) if own == name), None)


def _as_list(column: Column) -> Column:
    return [None if value != value else value for value in column]  # only NaN differs from itself


def _as_moment(own_time: Any) -> Any:
    """`records.epoch_unit` is about the configured field, and not about a format's own time."""
    try:
        return datetime.fromtimestamp(TimeParser().parse(own_time), UTC)
    except ValueError:
        return own_time


def _merged(parts: list[Converted], refusals: list[Refusal], skipped: Counter[str]) -> Converted:
    """In the order of the messages."""
    batch = parts[0].batch
    if len(parts) > 1:
        batch = Batch.join([part.batch for part in parts])
        batch = batch[np.argsort(batch.position, kind="stable")]
    merged = Converted(batch, sorted([*refusals, *(own for part in parts for own in part.refusals)]))
    merged.unreadable = sorted(own for part in parts for own in part.unreadable)
    merged.skipped = sum((part.skipped for part in parts), skipped)
    return merged
