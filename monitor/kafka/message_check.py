"""What `monitor check` says about the latest messages: what became of them, and which setting would help."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from monitor.engine.context import Context
from monitor.engine.step import Engine
from monitor.errors import did_you_mean
from monitor.ingest.batch import Batch
from monitor.ingest.cells import label
from monitor.ingest.columns import Converted
from monitor.ingest.messages.decoder import MessageDecoder
from monitor.ingest.messages.keys import key_name
from monitor.ingest.names import Names
from monitor.ingest.numbers import parse_number
from monitor.kafka.sightings import CURE
from monitor.propose.messages import MessageShape, find_shape
from monitor.propose.naming import is_named_as
from monitor.report.input_health import DEAD_LETTER_SHARE, InputHealth
from monitor.settings import Settings
from monitor.text import counted

_STATUS_WORDS = {"no_model": "can be scored", "idle": "are idle", "incomplete": "are incomplete"}


class DryRun:
    """What becomes of some messages in an engine without models. It waits for the schema registry, if there is one."""

    def __init__(self, settings: Settings, messages: list[Any]) -> None:
        self.messages = messages
        self.decoder = MessageDecoder(settings)
        self.decoded = self.decoder.decode_waiting(messages, np.arange(len(messages)))
        engine = Engine(settings)
        self.steps = [
            engine.step(self.decoded.batch, lambda key: Context(), 0),
            engine.close_records(lambda key: Context()),
        ]
        self.counts: Counter[tuple[str, str]] = Counter()  # by target and status
        for step in self.steps:
            step.count_statuses(self.counts)

    @property
    def all_idle(self) -> bool:
        """Whether there are idle records and none to score, as when the fleet has parked."""
        statuses = {status for _, status in +self.counts}
        return "idle" in statuses and "no_model" not in statuses


def check_messages(settings: Settings, run: DryRun, partitions: int, notes: list[str], problems: list[str]) -> None:
    """Adds to ``notes`` and ``problems``."""
    messages = run.messages
    decoded = run.decoded
    counts = run.counts
    health = InputHealth(settings)
    health.add_decoded(decoded)
    skipped = Counter(decoded.skipped)
    for step in run.steps:
        skipped += step.skipped
        health.add_step(step)

    records = sum(len(step.batch) for step in run.steps)
    units = counted(len(set(decoded.batch.unit)), "unit")
    notes.append(f"The last {len(messages)} messages hold {records} records of {units}.")
    notes += [f"{count} are skipped ({reason})." for reason, count in skipped.items()]
    found = _describe_refusals(decoded, messages, notes)
    for target in settings.targets:
        shares = ", ".join(f"{counts[target.name, status]} {words}" for status, words in _STATUS_WORDS.items())
        notes.append(f"{target.name}: {shares}.")
    warnings = [text for (kind, _), text in health.warnings().items() if kind != "refused"]
    if unscored := [target.name for target in settings.targets if not counts[target.name, "no_model"]]:
        found.append(f"Nothing in these messages could be scored for {', '.join(unscored)}.")
        if any(counts[name, "idle"] and not counts[name, "incomplete"] for name in unscored):
            found.append("All are idle: unless the whole fleet is at rest, check records.active_when.")
    if found or warnings:
        documents = run.decoder.documents(messages)
        advice = list(_advice(settings, decoded, find_shape(messages, documents, settings.limits.nesting)))
        if found:
            problems += [*found, *warnings, *advice]
        else:
            notes += [*(f"Warning: {text}" for text in warnings), *advice]
    _check_partitions(decoded.batch, messages, partitions, notes, problems)


def _describe_refusals(decoded: Converted, messages: list[Any], notes: list[str]) -> list[str]:
    """A few are only noted. Returns the lines that are problems."""
    counts = Counter(refusal.reason for refusal in decoded.refusals)
    if tombstones := counts.pop("tombstone", 0):
        notes.append(f"{tombstones} are tombstones, which raise no alert.")
    lines = []
    for reason, count in counts.items():
        example = next(refusal for refusal in decoded.refusals if refusal.reason == reason)
        offset = messages[example.position].offset
        lines.append(f"{count} would be dead letters ({reason}), such as offset {offset}: {example.detail}.")
    if counts.total() > DEAD_LETTER_SHARE * (len(decoded.batch) + counts.total()):
        return lines
    notes += lines
    return []


def _advice(settings: Settings, decoded: Converted, shape: MessageShape) -> Iterator[str]:
    records = settings.records
    never_read = np.isnan(decoded.batch.values).all(axis=0)
    lacking = [name for name, never in zip(settings.fields, never_read, strict=True) if never]
    labels = {}
    # A record that lacks both is refused for only one of them.
    if any(refusal.reason in ("bad_unit", "bad_time") for refusal in decoded.refusals):
        kinds = dict.fromkeys(records.time, "time") | ({records.unit: "unit"} if records.unit else {})
        labels = {name: kind for name, kind in kinds.items() if not settings.field(name).sources}

    if narrow := _advise_signal(lacking, shape):
        yield narrow
        lacking = []
    elif (
        shape.root and not settings.messages.root and any(Names(shape.names).find(name) for name in [*lacking, *labels])
    ):
        yield f"The records are within {shape.root!r}: under [messages], set root = {_quoted(shape.root)}."
    for name in [*lacking, *labels]:
        if text := _advise_field(name, labels.get(name), shape):
            yield text
    if shape.keep_when and not records.keep_when:
        conditions = ", ".join(f"{_quoted(k)} = {{ equals = {_quoted(v)} }}" for k, v in shape.keep_when.items())
        yield f"Not every message is a good record: under [records], set keep_when = {{ {conditions} }}."
    for name in records.keep_when if decoded.skipped["keep_when"] and not len(decoded.batch) else ():
        seen = sorted({label(row[name]) for row in shape.rows if name in row})[:10]
        yield f"{name} has the values {seen}." if seen else f"No message has {name!r}.{did_you_mean(name, shape.names)}"


def _advise_signal(lacking: list[str], shape: MessageShape) -> str | None:
    """If the fields' names are the values of another field."""
    for signal in shape.names:
        texts = list({row[signal] for row in shape.rows if isinstance(row.get(signal), str)})
        if any(Names(texts).find(name) for name in lacking):
            numbers = [name for name in shape.names if any(isinstance(row.get(name), float) for row in shape.rows)]
            value = next(iter([name for name in shape.names if is_named_as("value", name)] or numbers), "value")
            keys = f"signal = {_quoted(shape.path(signal))} and value = {_quoted(shape.path(value))}"
            return f"The messages name their readings in {signal!r}: under [records], set {keys}."
    return None


def _advise_field(name: str, kind: str | None, shape: MessageShape) -> str | None:
    """``kind`` is "unit" or "time" for those, and None for a sensor."""
    names = shape.names
    if not names:
        return None
    if present := Names(names).find(name):
        values = [row[names[present[0]]] for row in shape.rows if names[present[0]] in row]
        if kind or _is_number(values[0]):
            return None
        return f"{name} has values such as {str(values[0])[:40]!r}, which is no number."
    header = shape.header_for(kind) if kind else None
    nested = [path for path in names if Names(path.split(".")).find(name)]
    if nested or header:
        source = shape.path(nested[0]) if nested else f"header:{header}"
        return f"No message has {name!r}, but under [fields.{_quoted(name)}] you could set from = {_quoted(source)}."
    return f"No message has {name!r}.{did_you_mean(name, names, most=3)}"


def _is_number(value: Any) -> bool:
    try:
        parse_number(value, ".")
    except ValueError:
        return False
    return True


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _check_partitions(
    batch: Batch, messages: list[Any], partitions: int, notes: list[str], problems: list[str]
) -> None:
    sources = [(unit, messages[at]) for unit, at in zip(batch.unit, batch.position.tolist(), strict=True)]
    places = Counter(unit for unit, *_ in {(unit, message.topic, message.partition) for unit, message in sources})
    if spread := sorted(unit for unit, count in places.items() if count > 1):
        problems.append(f"{len(spread)} units, such as {spread[0]!r}, are spread over partitions. {CURE}")
    elif partitions > 1 and any(label(key_name(message.key)) != unit for unit, message in sources):
        notes.append("The keys are not the units' names. That is fine while each unit keeps to one partition.")
