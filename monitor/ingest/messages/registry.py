"""The formats of schema ids. They are looked up in a thread, so that decoding never blocks."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import chain
from typing import TypeVar

from monitor.errors import InputError
from monitor.ingest.messages.formats import SCHEMA_FORMATS
from monitor.ingest.messages.formats.base import BadSchema, WireFormat
from monitor.ingest.messages.paths import FieldFinder
from monitor.ingest.messages.registry_client import RegistryAway, RegistryClient, shown_id
from monitor.ingest.messages.unreadable import Unreadable

log = logging.getLogger(__name__)

T = TypeVar("T")

_SLOW_SECONDS = 2.0  # a lookup that takes longer is worth a word
_FIRST_RETRY_SECONDS = 0.5
_LAST_RETRY_SECONDS = 5.0

# An unknown id may be registered a moment later, so it is remembered only briefly once its messages have been refused.
_UNKNOWN_SECONDS = 5.0
_UNUSED_SECONDS = 120.0

# Any bytes that start with a zero look like an id. Only ids that turn out to be unknown count against these.
_MISSES_AT_ONCE = 30
_MISSES_PER_SECOND = 4.0
_FEWEST_MISSES = 2  # in one lookup: the likeliest id by each of two rules


class SchemaPending(Exception):
    """A schema is being looked up. Nothing has changed: decode the same messages again when it is no longer busy."""


class Schemas:
    """For use from one thread. Without a registry it is never busy."""

    def __init__(self, finder: FieldFinder) -> None:
        self._finder = finder
        self._settings = finder.settings.messages
        self._client = (
            RegistryClient(self._settings, finder.settings.kafka.topics) if self._settings.registry_url else None
        )
        self._known: dict[int, WireFormat | Unreadable] = {}
        self._unknown: dict[int, tuple[Unreadable, float]] = {}  # with when to ask again
        self._lookup: threading.Thread | None = None
        self._began = 0.0
        self._failure: str | None = None
        self._retry_at = 0.0
        self._retry_seconds = _FIRST_RETRY_SECONDS
        self._misses_left = float(_MISSES_AT_ONCE)
        self._misses_counted_at = time.monotonic()

    @property
    def busy(self) -> bool:
        """While this is true, there is no use in decoding again what raised SchemaPending."""
        return self._is_looking_up() or time.monotonic() < self._retry_at

    @property
    def trouble(self) -> str | None:
        """Why the input is waiting, if it is for more than a moment."""
        cause = None
        if self._is_looking_up() and time.monotonic() > self._began + _SLOW_SECONDS:
            cause = self._failure or "it is slow to answer"
        elif self._is_looking_up() or time.monotonic() < self._retry_at + _LAST_RETRY_SECONDS:
            cause = self._failure  # later than that, the messages that needed it have gone to another instance
        return cause and f"waiting for the schema registry at {self._settings.registry_url}: {cause}"

    def _is_looking_up(self) -> bool:
        return self._lookup is not None and self._lookup.is_alive()

    def waiting(self, work: Callable[[], T]) -> T:
        """Repeats ``work`` until it has its schemas. It is for commands, which fail where the daemon tries again."""
        while True:
            with suppress(SchemaPending):
                return work()
            if self._lookup:
                self._lookup.join()
            if self._failure:
                url = self._settings.registry_url
                raise InputError(f"No success with the schema registry at {url}: {self._failure}.")

    def formats(self, uses: Mapping[int, int]) -> dict[int, WireFormat | Unreadable]:
        """``uses`` counts the messages of each id. Raises SchemaPending."""
        missing = {schema_id: count for schema_id, count in uses.items() if schema_id not in self._known}
        if missing and self._is_looking_up():
            raise SchemaPending
        now = time.monotonic()
        if missing:
            self._unknown = {schema_id: entry for schema_id, entry in self._unknown.items() if entry[1] > now}
        if unasked := {schema_id: count for schema_id, count in missing.items() if schema_id not in self._unknown}:
            if not self.busy:
                self._began = now
                self._lookup = threading.Thread(target=self._look_up, args=[unasked], daemon=True)
                self._lookup.start()
            raise SchemaPending
        found = {schema_id: self._known[schema_id] for schema_id in uses if schema_id not in missing}
        for schema_id in missing:
            refusal, until = self._unknown[schema_id]
            self._unknown[schema_id] = refusal, min(until, now + _UNKNOWN_SECONDS)
            found[schema_id] = refusal
        return found

    def _look_up(self, uses: dict[int, int]) -> None:
        """Runs in the thread."""
        try:
            self._ask_for(uses)
        except Exception as error:  # whatever it is, the input has to wait, and the operator to be told
            failure = str(error) if isinstance(error, RegistryAway | OSError) else f"its answer is odd ({error!r})"
            if failure != self._failure:
                log.warning("No success with the schema registry at %s: %s", self._settings.registry_url, failure)
            self._failure = failure
            self._retry_at = time.monotonic() + self._retry_seconds
            self._retry_seconds = min(2 * self._retry_seconds, _LAST_RETRY_SECONDS)
            return
        if self._failure:
            log.info("The schema registry answers again")
        self._failure = None
        self._retry_seconds = _FIRST_RETRY_SECONDS

    def _ask_for(self, uses: dict[int, int]) -> None:
        self._earn_misses()
        for schema_id in self._likeliest_first(uses):
            if self._misses_left < 1:
                detail = (
                    f"schema id {shown_id(schema_id)} is one of a flood, and the registry knew none of the likelier"
                )
            elif (found := self._fetch(schema_id)) is not None:
                self._known[schema_id] = found
                continue
            else:
                self._misses_left -= 1
                detail = f"the registry has no schema with the id {shown_id(schema_id)} that we may read"
            self._unknown[schema_id] = Unreadable("unknown_schema", detail), time.monotonic() + _UNUSED_SECONDS

    def _earn_misses(self) -> None:
        earned = self._misses_left + _MISSES_PER_SECOND * (time.monotonic() - self._misses_counted_at)
        if earned < _FEWEST_MISSES:
            time.sleep((_FEWEST_MISSES - earned) / _MISSES_PER_SECOND)
        self._misses_left = min(max(earned, _FEWEST_MISSES), _MISSES_AT_ONCE)
        self._misses_counted_at = time.monotonic()

    def _likeliest_first(self, uses: dict[int, int]) -> list[int]:
        """A real id has many messages, or is near those in use, since a registry counts upwards."""
        newest = max(self._known, default=0)
        by_distance = sorted(uses, key=lambda schema_id: abs(schema_id - newest))
        by_count = sorted(by_distance, key=lambda schema_id: -uses[schema_id])
        return list(dict.fromkeys(chain.from_iterable(zip(by_count, by_distance, strict=True))))

    def _fetch(self, schema_id: int) -> WireFormat | Unreadable | None:
        assert self._client is not None
        try:
            schema = self._client.schema(schema_id)
            if schema is None:
                return None
            if schema.kind not in SCHEMA_FORMATS or self._settings.format not in ("auto", schema.kind):
                raise BadSchema(f"it is {schema.kind}, and messages.format is {self._settings.format}")
            return SCHEMA_FORMATS[schema.kind](schema, self._finder)
        except BadSchema as error:
            log.error("Schema %s cannot be used: %s", shown_id(schema_id), error)
            return Unreadable("unknown_schema", f"schema {shown_id(schema_id)} cannot be used: {error}")
