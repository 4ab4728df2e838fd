"""The commands topic. A command's number is its offset, and each has a key of its own, so compaction keeps them all.

Releases up to 0.3 wrote none, and compaction drops such messages. So the daemon copies each of them once, under a key
that holds its number.
"""

import re
import uuid
from dataclasses import replace
from typing import Any

import msgspec

from monitor.kafka.connection import PATIENCE, new_producer, read_all, started
from monitor.kafka.tasks import within
from monitor.kafka.topics import Topics
from monitor.settings import Settings
from monitor.store.codec import FormatError
from monitor.training.controls import Command

_COPY_KEY = re.compile(rb"copy/(\d{1,18})")
_COPY_FORMAT = 2  # an earlier release skips it, and so obeys no command twice


def command_message(command: Command) -> tuple[bytes, bytes]:
    return uuid.uuid4().hex.encode(), msgspec.json.encode(command)


def read_command(message: Any) -> tuple[int, Command]:
    """With its number."""
    command = msgspec.json.decode(message.value, type=Command)
    if command.format > _COPY_FORMAT:
        raise FormatError(f"it has format {command.format}: upgrade fleet-monitor")
    copied = _COPY_KEY.fullmatch(message.key or b"")
    return int(copied[1]) if copied else message.offset, replace(command, format=Command.format)


async def copy_keyless_commands(settings: Settings) -> int:
    """Returns how many it has copied. It does no harm if two instances do so at once."""
    topic = Topics(settings).commands
    keyless: dict[int, Command] = {}
    async for messages in read_all(settings.kafka, topic, 0):
        for message in messages:
            try:
                number, command = read_command(message)
            except (ValueError, TypeError, msgspec.DecodeError):
                continue  # whoever obeys the commands reports it
            if message.key is None:
                keyless[number] = command
            else:
                keyless.pop(number, None)
    if keyless:
        async with started(new_producer(settings.kafka, enable_idempotence=False, acks="all")) as producer:
            for number, command in keyless.items():
                value = msgspec.json.encode(replace(command, format=_COPY_FORMAT))
                await within(PATIENCE, producer.send_and_wait(topic, value, b"copy/%d" % number, partition=0))
    return len(keyless)
