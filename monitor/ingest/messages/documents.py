"""Turns a parsed message into rows: it opens envelopes, follows paths, and gives a row for each element of a list."""

from collections.abc import Iterator
from typing import Any

from monitor.ingest.messages.envelopes import Envelope, connect_decimal, connect_payload, recognise, telegraf_batch
from monitor.ingest.messages.json_text import parse_json
from monitor.ingest.messages.paths import FieldFinder
from monitor.ingest.messages.unreadable import Unreadable
from monitor.ingest.names import split_by_unit
from monitor.text import canonical

Row = dict[str, Any]  # the values that are not null, by the field's name


def records_in(document: Any, nesting: int, unwrap: bool = True) -> Iterator[dict[str, Any] | Unreadable]:
    """The records of one document, out of Telegraf's batch or Connect's bytes. A list within a list is no record."""
    if isinstance(document, Unreadable):
        yield document
        return
    if not isinstance(document, dict):
        yield _not_a_record(document)
        return
    try:
        inner = connect_payload(document, nesting) if unwrap else None
    except Unreadable as error:
        yield error
        return
    if inner is not None:
        for item in inner if isinstance(inner, list) else [inner]:
            yield from records_in(item, nesting, unwrap=False)
        return
    batch = telegraf_batch(document)
    for item in [document] if batch is None else batch:
        yield item if isinstance(item, dict) else _not_a_record(item)


def _not_a_record(item: Any) -> Unreadable:
    kind = "null" if item is None else type(item).__name__
    return Unreadable("not_a_record", f"expected an object, got {kind}")


class RowReader:
    def __init__(self, finder: FieldFinder) -> None:
        self._finder = finder
        self._nesting = finder.settings.limits.nesting

    def rows(self, document: Any) -> list[Row | Unreadable]:
        """``document`` is a message, or one element or line of it."""
        rows: list[Row | Unreadable] = []
        for record in records_in(document, self._nesting):
            if isinstance(record, Unreadable):
                rows.append(record)
                continue
            pattern = self._finder.pattern
            try:
                for own in split_by_unit(record, pattern, self._finder.names) if pattern else [record]:
                    rows += self._rows_below(own, "", None, {})
            except Unreadable as error:
                rows.append(error)
        return rows

    def _rows_below(
        self, record: dict[str, Any], prefix: str, envelope: Envelope | None, outer: Row
    ) -> list[Row | Unreadable]:
        """One row, or one for each element of the lists that hold fields. An element inherits what is around it."""
        flat: dict[str, Any] = {}
        lists: dict[str, list[Any]] = {}
        self._flatten(record, prefix, flat, lists)
        envelope = envelope or recognise(flat)
        row = outer | self._pick(record, flat, envelope)
        rows: list[Row | Unreadable] = []
        for path, elements in lists.items():
            is_root = path in self._finder.roots
            if is_root and not elements:
                return []
            for element in elements:
                if isinstance(element, dict):
                    below = self._rows_below(element, f"{path}.", envelope, row)
                    rows += [own for own in below if is_root or own != row]
                elif is_root:
                    rows.append(_not_a_record(element))
        return rows or [row]

    def _flatten(self, record: dict[str, Any], prefix: str, flat: dict[str, Any], lists: dict[str, list[Any]]) -> None:
        """Adds the paths that may matter to ``flat``. That of an object or a list has the value None."""
        finder = self._finder
        for key, value in record.items():
            path = prefix + key
            if not finder.may_matter(path):
                continue
            if path in finder.roots and isinstance(value, str):
                value = parse_json(value.encode(errors="replace"), self._nesting)
            if isinstance(value, list) and canonical(path) in finder.indexed:
                value = {str(index): element for index, element in enumerate(value)}
            if isinstance(value, dict):
                flat[path] = None
                self._flatten(value, f"{path}.", flat, lists)
            elif isinstance(value, list):
                flat[path] = None
                lists[path] = value
            else:
                flat[path] = value

    def _pick(self, record: dict[str, Any], flat: dict[str, Any], envelope: Envelope) -> Row:
        row: Row = {}
        for name, paths in self._finder.bind_within(envelope, tuple(flat)).paths.items():
            for path in paths:
                value = flat[path]
                if value is None:
                    continue
                if isinstance(value, str) and envelope.has_schema and name in self._finder.numeric:
                    value = connect_decimal(record, path, value)
                row[name] = value
                break
        return row
