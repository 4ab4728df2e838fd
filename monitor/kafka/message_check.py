"""What `monitor check` says about the latest messages."""

from collections import Counter
from typing import Any

import msgspec
import numpy as np

from monitor.engine import Context, Engine
from monitor.errors import did_you_mean
from monitor.ingest.columns import label
from monitor.ingest.messages import MessageDecoder
from monitor.ingest.names import flatten
from monitor.settings import Settings


def check_messages(
    settings: Settings, messages: list[Any], partitions: int, notes: list[str], problems: list[str]
) -> None:
    decoded = MessageDecoder(settings).decode_waiting(messages, np.arange(len(messages)))
    batch, refusals = decoded.batch, decoded.refusals
    counts: Counter[tuple[str, str]] = Counter()
    Engine(settings).step(batch, lambda key: Context(), 0).count_statuses(counts)
    notes.append(f"The last {len(messages)} messages hold {len(batch)} records of {len(set(batch.unit))} units.")
    keys: set[str] = set()
    for message in messages[:50]:
        try:
            document = msgspec.json.decode(message.value)
            keys |= flatten(document[0] if isinstance(document, list) else document).keys()
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError, msgspec.DecodeError):
            continue  # the decoder has reported it
    for reason, count in Counter(refusal.reason for refusal in refusals).items():
        example = next(refusal for refusal in refusals if refusal.reason == reason)
        field = {"bad_unit": settings.records.unit, "bad_time": " ".join(settings.records.time)}.get(reason)
        hint = did_you_mean(field, keys) if field and field not in keys else ""
        offset = messages[example.position].offset
        line = f"{count} would be dead letters ({reason}), such as offset {offset}: {example.detail}.{hint}"
        (problems if len(refusals) > 0.1 * (len(batch) + len(refusals)) else notes).append(line)
    for name, column in zip(settings.fields, batch.values.T, strict=True):
        if len(column) and np.isnan(column).all():
            problems.append(f"No record has a number for {name!r}.{did_you_mean(name, keys - {name}, most=3)}")
    for target in settings.targets:
        shares = ", ".join(
            f"{counts[target.name, status]} {word}"
            for status, word in (("no_model", "can be scored"), ("idle", "are idle"), ("incomplete", "are incomplete"))
        )
        notes.append(f"{target.name}: {shares}.")
    unkeyed = {unit for unit, at in zip(batch.unit, batch.position, strict=True) if label(messages[at].key) != unit}
    places = Counter(
        unit
        for unit, _ in {(unit, messages[at].partition) for unit, at in zip(batch.unit, batch.position, strict=True)}
    )
    if spread := sorted(unit for unit in unkeyed if places[unit] > 1):
        problems.append(
            f"{len(spread)} units, such as {spread[0]!r}, are spread over partitions. Key the messages by unit."
        )
    elif unkeyed and partitions > 1:
        notes.append("The keys are not the units' names. That is fine while each unit keeps to one partition.")
