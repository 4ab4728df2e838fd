"""What all instances share: models, training progress, operators' commands and the partitions' announcements."""

import asyncio
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import msgspec
from aiokafka import TopicPartition

from monitor.alerts.incidents import FleetWatch
from monitor.fleet.outlook import Summary
from monitor.fleet.records import records_name
from monitor.kafka.commands import read_command
from monitor.kafka.connection import PATIENCE
from monitor.kafka.sightings import Sightings
from monitor.kafka.tasks import within
from monitor.kafka.ticks import CLOCK, Clock
from monitor.kafka.topics import Topics
from monitor.kafka.writer import Message
from monitor.model import Model
from monitor.settings import Settings
from monitor.state import Key
from monitor.store.codec import FormatError, pack, unpack
from monitor.store.models import model_from_bytes
from monitor.training.controls import Command, Controls
from monitor.training.schedule import Progress

log = logging.getLogger(__name__)

_CHUNK_BYTES = 400_000  # fits in a batch
_MODEL_KEY = re.compile(rb"model/(\d{1,15})(?:/(\d{1,9}))?")


@dataclass(frozen=True)
class Manifest:
    chunks: int


def model_messages(model: Model) -> Iterator[Message]:
    """The manifest comes last, so a reader never starts on a model that is still being written."""
    data = pack(model)
    starts = range(0, len(data), _CHUNK_BYTES)
    for number, start in enumerate(starts):
        yield f"model/{model.version}/{number}".encode(), data[start : start + _CHUNK_BYTES]
    yield f"model/{model.version}".encode(), pack(Manifest(len(starts)))


def progress_message(progress: Progress) -> Message:
    return b"progress/" + msgspec.json.encode([progress.target, progress.group]), pack(progress)


def watch_message(watch: FleetWatch) -> Message:
    return b"incidents/" + msgspec.json.encode(watch.group), pack(watch)


def summary_key(partition: int, key: Key) -> bytes:
    return msgspec.json.encode([partition, key.target, key.group])


def summary_message(partition: int, summary: Summary | None) -> Message:
    """None says that the partition has reported, even if it has no units."""
    if summary is None:
        return msgspec.json.encode([partition]), pack(None)
    return summary_key(partition, Key(summary.target, summary.group)), pack(summary)


def sightings_message(partition: int, sightings: Sightings) -> Message:
    return msgspec.json.encode([partition, None]), pack(sightings)


class Shared:
    """Follows the models, commands and fleet topics. A message that it can't use is logged and skipped."""

    def __init__(self, settings: Settings, consumer: Any) -> None:
        self._settings = settings
        self._topics = Topics(settings)
        self._consumer = consumer
        self._targets = {target.name: target for target in settings.targets}
        self._pooled = {*self._targets, records_name(settings)}
        self._places = [
            TopicPartition(topic, 0) for topic in (self._topics.models, self._topics.commands, self._topics.fleet)
        ]
        self._chunks: dict[int, dict[int, bytes]] = {}
        self._reading = asyncio.Lock()
        # The copy of an early command may lie behind later ones, so none is obeyed until all have been read.
        self._has_caught_up = False
        self._commands: dict[int, Command] = {}
        self._last_command = -1
        self.controls = Controls()
        self.progress: dict[Key, Progress] = {}
        self.watches: dict[str, FleetWatch] = {}  # by group
        self.summaries: dict[int, dict[Key, Summary]] = {}
        self.sightings: dict[int, Sightings] = {}
        self.clocks: dict[int, Clock] = {}
        self._readings: dict[bytes, tuple[Key, bytes]] = {}  # packed, by their messages' keys
        self.chunk_counts: dict[int, int] = {}
        self.refused: dict[int, str] = {}
        self.newest_version = 0
        consumer.assign(self._places)

    async def catch_up(self) -> None:
        """Reads what is committed now."""
        ends = await within(PATIENCE, self._consumer.end_offsets(self._places))
        async with asyncio.timeout(10 * PATIENCE):
            while True:
                async with self._reading:
                    if all([await self._consumer.position(place) >= end for place, end in ends.items()]):
                        self._has_caught_up = True
                        self._obey_commands()
                        return
                await self.poll(50)

    async def poll(self, timeout_ms: int) -> None:
        async with self._reading:
            fetched = await self._consumer.getmany(timeout_ms=timeout_ms, max_records=500)
            for place, messages in fetched.items():
                for message in messages:
                    try:
                        await self._read(place.topic, message)
                    except (ValueError, TypeError, msgspec.DecodeError) as error:
                        log.error("Skipped the message at offset %d of %s: %s", message.offset, place.topic, error)
            if self._has_caught_up:
                self._obey_commands()

    async def _read(self, topic: str, message: Any) -> None:
        if topic == self._topics.commands:
            self._read_command(message)
        elif topic == self._topics.fleet:
            self._read_announcement(message)
        elif match := _MODEL_KEY.fullmatch(message.key):
            await self._read_model(int(match[1]), match[2], message.value)
        elif message.key.startswith(b"progress/") and message.value is not None:
            self._read_progress(unpack(message.value, Progress))
        elif message.key.startswith(b"incidents/") and message.value is not None:
            watch = unpack(message.value, FleetWatch)
            self.watches[watch.group] = watch
            self.controls.incidents = [incident for watch in self.watches.values() for incident in watch.incidents]

    def _read_command(self, message: Any) -> None:
        number, command = read_command(message)
        if number > self._last_command:
            self._commands[number] = command

    def _obey_commands(self) -> None:
        for number, command in sorted(self._commands.items()):
            self.controls.obey(number, command)
            self._last_command = number
        self._commands = {}

    def _read_announcement(self, message: Any) -> None:
        match msgspec.json.decode(message.key):
            case [int(partition), None] if message.value is not None:
                self.sightings[partition] = unpack(message.value, Sightings)
            case [int(partition), str(kind)] if kind == CLOCK and message.value is not None:
                self.clocks[partition] = unpack(message.value, Clock)
            case [int(), str(target), str(group), int()] if target in self._pooled and message.value is not None:
                self._readings[message.key] = Key(target, group), message.value
            case [int(partition)]:
                self.summaries.setdefault(partition, {})
            case [int(partition), str(target), str(group)]:
                summaries = self.summaries.setdefault(partition, {})
                if message.value is None:
                    summaries.pop(Key(target, group), None)
                elif target in self._targets:
                    summaries[Key(target, group)] = unpack(message.value, Summary)

    def take_readings(self) -> dict[bytes, tuple[Key, bytes]]:
        """The packed Readings that have come since the last call, by their messages' keys."""
        readings = self._readings
        self._readings = {}
        return readings

    def _read_progress(self, progress: Progress) -> None:
        target = self._targets.get(progress.target)
        if target and target.inputs == progress.features:
            self.progress[Key(progress.target, progress.group)] = progress

    async def _read_model(self, version: int, chunk: bytes | None, value: bytes | None) -> None:
        if value is None:
            for known in (self._chunks, self.controls.models, self.chunk_counts, self.refused):
                known.pop(version, None)
        elif chunk is not None:
            self._chunks.setdefault(version, {})[int(chunk)] = value
        else:
            self.newest_version = max(self.newest_version, version)
            try:
                await self._assemble(version, self._chunks.pop(version, {}), unpack(value, Manifest).chunks)
            except FormatError as error:
                self.refused[version] = str(error)
                log.error("Model %d is refused, and the serving model stays: %s", version, error)

    async def _assemble(self, version: int, chunks: dict[int, bytes], count: int) -> None:
        if count > len(chunks) or any(number not in chunks for number in range(count)):
            raise FormatError(f"it is incomplete, with {len(chunks)} of {count} chunks")
        model = await asyncio.to_thread(model_from_bytes, b"".join(chunks[number] for number in range(count)))
        if model.version != version:
            raise FormatError(f"it calls itself version {model.version}")
        self.chunk_counts[version] = count
        target = self._targets.get(model.target)
        problem = model.mismatch(target) if target else "that target is not configured"
        if problem:
            log.warning("Model %d of %s does not serve: %s", version, model.key, problem)
        else:
            self.controls.models[version] = model

    def deletion_messages(self, version: int) -> Iterator[Message]:
        yield f"model/{version}".encode(), None
        for number in range(self.chunk_counts.get(version, 0)):
            yield f"model/{version}/{number}".encode(), None
