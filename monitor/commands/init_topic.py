"""init --topic: proposes a configuration from the latest messages of a topic."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pydantic import ValidationError

from monitor.commands.online import with_broker
from monitor.errors import InputError
from monitor.ingest.messages.decoder import MessageDecoder
from monitor.ingest.messages.json_text import to_json
from monitor.ingest.messages.keys import key_name
from monitor.ingest.names import HEADER
from monitor.kafka.sampling import input_places, latest_messages
from monitor.propose.build import OnProgress, build_proposal
from monitor.propose.layout import Known, Layout
from monitor.propose.messages import MessageShape, find_shape
from monitor.propose.reading import plan_reading
from monitor.settings import Files, Kafka, Settings, Target
from monitor.settings.patterns import UNIT

# Choosing features takes some tens of thousands of records. More would only take longer to fetch and parse.
_MOST_MESSAGES = 120_000
_MOST_BYTES = 100_000_000
_FIRST_LOOK = 20  # messages from each partition, to see how large they are

# The columns for what Kafka itself says of a message.
_KEY = "message key"
_TIMESTAMP = "message time"


def propose_from_topic(kafka: dict[str, Any], messages: dict[str, Any], on_progress: OnProgress) -> str:
    """The arguments are keys of those sections. MONITOR_ variables give the others, such as credentials."""
    settings = _settings(kafka, messages)
    on_progress("Sampling", 0)
    sample = with_broker(settings, _sample(settings.kafka))
    documents = MessageDecoder(settings).documents(sample)
    on_progress("Sampling", 1)
    sections = {
        "kafka": {"bootstrap_servers": settings.kafka.bootstrap_servers, "topic": settings.kafka.topic},
        "messages": settings.messages.model_dump(
            include={"format", "registry_url", "schema_file", "message_type"}, exclude_defaults=True
        ),
    }
    return propose_from_shape(find_shape(sample, documents, settings.limits.nesting), sections, on_progress)


def _settings(kafka: dict[str, Any], messages: dict[str, Any]) -> Settings:
    try:
        settings = Settings(targets=[Target(name="target", features=["feature"])])
        for name, keys in (("kafka", kafka), ("messages", messages)):
            section = getattr(settings, name)
            given = {key: value for key, value in keys.items() if value is not None}
            settings = settings.model_copy(update={name: type(section)(**section.model_dump() | given)})
    except ValidationError as error:
        problems = [f"{'.'.join(map(str, own['loc']))}: {own['msg']}" for own in error.errors()]
        raise InputError("\n  ".join(["The options or the MONITOR_ variables are not valid:", *problems])) from None
    return settings


async def _sample(kafka: Kafka) -> list[Any]:
    topics = ", ".join(kafka.topics)
    places = await input_places(kafka)
    if not places:
        raise InputError(f"There is no topic {topics} at {kafka.bootstrap_servers}.")
    first = await latest_messages(kafka, _FIRST_LOOK)
    if not first:
        raise InputError(f"{topics} has no messages yet.")
    each = 1 + sum(len(message.value or b"") for message in first) // len(first)
    busy = len({(message.topic, message.partition) for message in first})
    return await latest_messages(kafka, 1 + min(_MOST_MESSAGES, _MOST_BYTES // each) // busy)


def propose_from_shape(shape: MessageShape, sections: dict[str, Any], on_progress: OnProgress | None = None) -> str:
    """The records go through a flat temporary file, and so are judged just as a user's files are."""
    _check_readable(shape)
    rows = _table(shape)
    with TemporaryDirectory() as directory:
        path = Path(directory) / "the-sampled-messages.jsonl"
        _write(path, rows)
        layout = plan_reading([path], Files(), Known(), look_for_unit=False).layout
        known, headers = _labels(shape, layout)
        for row, message in zip(rows, shape.messages, strict=True):
            if known.time == [_TIMESTAMP]:
                row[_TIMESTAMP] = message.timestamp
            if known.unit != _KEY:
                row.pop(_KEY, None)
            values = dict(message.headers)
            row |= {name: key_name(values.get(header)) for name, header in headers.items()}
        _write(path, rows)
        try:
            proposal = build_proposal([path], known, on_progress)
        except InputError as error:
            raise InputError(f"With the latest {len(rows):,} rows of the topic taken as a file: {error}") from None

    records: dict[str, Any] = {}
    notes = [f"This rests on the latest {len(rows):,} rows of the topic."]
    if shape.envelope:
        notes.append(f"The records are in the envelope of {shape.envelope}, which needs no setting.")
    if known.unit == _KEY:
        records["unit"] = None
        notes.append("Each message's key names its unit.")
    if known.time == [_TIMESTAMP]:
        records["time"] = None
        notes.append("The records have no time, so Kafka's timestamps stand in.")
    if shape.keep_when:
        records["keep_when"] = {name: {"equals": value} for name, value in shape.keep_when.items()}
    sections = sections | {"fields": {name: {"from": f"{HEADER}{header}"} for name, header in headers.items()}}
    if layout.signal and layout.value and shape.listed == {layout.signal, layout.value}:
        records |= {"signal": shape.path(layout.signal), "value": shape.path(layout.value)}
    elif shape.root:
        sections["messages"] = sections.get("messages", {}) | {"root": shape.root}
    return replace(proposal, notes=[*notes, *proposal.notes]).toml(records, sections)


def _check_readable(shape: MessageShape) -> None:
    refused = [own for own in shape.unreadable if own.reason != "tombstone"]
    if len(refused) > len(shape.rows):
        advice = " init takes those as --registry-url and --schema-file." * (refused[0].reason == "unknown_schema")
        raise InputError(f"Most messages cannot be read. For example: {refused[0].detail}.{advice}")
    if not shape.rows:
        raise InputError("The latest messages hold no record.")


def _table(shape: MessageShape) -> list[dict[str, Any]]:
    """Leaves in ``shape`` only the rows that its conditions keep, and returns them with their keys."""
    kept = [at for at, row in enumerate(shape.rows) if all(row.get(k) == v for k, v in shape.keep_when.items())]
    shape.rows = [shape.rows[at] for at in kept]
    shape.messages = [shape.messages[at] for at in kept]
    # One measurement for the whole topic names neither a unit nor a sensor.
    measurements = Counter(row.get("name") for row in shape.rows)
    dropped = {*shape.keep_when, *(["name"] if shape.envelope and len(measurements) == 1 else [])}
    return [
        {name: value for name, value in row.items() if name not in dropped} | {_KEY: key_name(message.key)}
        for row, message in zip(shape.rows, shape.messages, strict=True)
    ]


def _labels(shape: MessageShape, layout: Layout) -> tuple[Known, dict[str, str]]:
    """What gives the unit and the time, and the headers that are needed for that, by the field's name."""
    headers = {}
    unit = layout.unit
    if UNIT in (layout.names or ""):
        if not layout.signal and (shape.envelope or shape.root):
            raise InputError("The keys inside the messages' envelope name several units. Send one reading a row.")
    elif unit is None and all(message.key for message in shape.messages) and not shape.header_for("unit"):
        unit = _KEY
    elif unit is None:
        header = shape.header_for("unit")
        if header is None:
            raise InputError("No field, key or header of the messages seems to name their unit. Key them by unit.")
        unit = "unit"
        headers[unit] = header
    time = layout.time or [_TIMESTAMP]
    if not layout.time and (header := shape.header_for("time")):
        time = ["time"]
        headers["time"] = header
    return Known(unit, time, layout.signal, layout.value), headers


def _write(path: Path, rows: list[dict[str, Any]]) -> None:
    path.write_bytes(b"\n".join(map(to_json, rows)))
