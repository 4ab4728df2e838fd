"""Damages good messages of every format at random, and mixes them with their intact neighbours."""

import json
import random
import tracemalloc

import numpy as np
import pytest

from monitor.ingest.batch import REFUSAL_REASONS
from monitor.ingest.messages.decoder import Message, MessageDecoder
from tests.ingest.formats.test_avro import reading, record
from tests.ingest.shapes import Shapes
from tests.ingest.test_shapes import RECORDS
from tests.support import outcome, small
from tools.serializers import avro_bytes, compile_proto, framed

ROUNDS = 1500
SPLINTERS = [b"\xff" * 9 + b"\1", b"\xfe\xff\xff\xff\x0f", b"\0", b"\\", b'"', b"\n", b"[" * 50, b"{", b",", b"1e999"]


def damaged(value, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(value) + 1)
        middle = rng.choice([b"", rng.randbytes(1), rng.randbytes(4), rng.choice(SPLINTERS), value[:at]])
        value = value[:at] + middle + value[at + rng.choice([0, 1, 1, 3, len(value)]) :]
    return value


def avro(directory, decimals):
    """With decimals it takes fastavro, and without them the scan alone."""
    more = {"lists": {"type": "array", "items": {"type": "array", "items": record("Empty")}}}
    more["words"] = {"type": "map", "values": "string"}
    more["x"] = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 1} if decimals else "double"
    schema = reading(time={"type": "long", "logicalType": "timestamp-millis"}, **more)
    (directory / "reading.avsc").write_text(json.dumps(schema))
    extra = {"lists": [[{}], []], "words": {"a": "b"}} | ({"x": b"\1"} if decimals else {})
    values = [framed(1, avro_bytes(schema, own | extra)) for own in RECORDS]
    return values, {"messages": {"schema_file": directory / "reading.avsc"}}


def protobuf(directory, recursive):
    """A recursive type is converted whole, and any other is read as columns."""
    (directory / "reading.proto").write_text(f"""syntax = "proto3"; import "google/protobuf/timestamp.proto";
        message Reading {{ string unit = 1; google.protobuf.Timestamp time = 2; double x = 3; optional double y = 4;
        repeated {"Reading" if recursive else "bytes"} more = 5; }}""")
    kind = compile_proto(directory / "reading.proto")["Reading"]
    messages = [
        kind(**own | {"time": {"seconds": 9, "nanos": 5000}}, more=[{} if recursive else b""]) for own in RECORDS
    ]
    values = [framed(1, b"\0" + message.SerializeToString()) for message in messages]
    return values, {"messages": {"schema_file": directory / "reading.desc"}}


def shape(name):
    topic = getattr(Shapes(RECORDS, "unit", "time"), name)()
    return [message.value for message in topic.messages if message.value], topic.sections


TEXT_SHAPES = "flat json_lines line_protocol_batches connect_bytes debezium telegraf_batches list_of_readings".split()  # noqa: SIM905
SOURCES = {name: lambda directory, name=name: shape(name) for name in TEXT_SHAPES}
SOURCES |= {
    "avro": lambda directory: avro(directory, False),
    "avro with decimals": lambda directory: avro(directory, True),
    "protobuf": lambda directory: protobuf(directory, False),
    "recursive protobuf": lambda directory: protobuf(directory, True),
}


@pytest.mark.parametrize("source", SOURCES)
def test_damage_gives_records_or_dead_letters_and_harms_no_neighbour(source, tmp_path):
    good, sections = SOURCES[source](tmp_path)
    rng = random.Random(source)
    intact = [Message(rng.choice(good)) for _ in range(ROUNDS)]
    mixed = [own for message in intact for own in (message, Message(damaged(message.value, rng)))]
    decoder = MessageDecoder(small(**sections))
    expected = decoder.decode(intact, 2 * np.arange(ROUNDS))
    assert len(expected.batch) and not expected.refusals

    tracemalloc.start()
    decoded = decoder.decode(mixed, np.arange(len(mixed)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000_000
    assert outcome(decoded.batch[decoded.batch.position % 2 == 0]) == outcome(expected.batch)
    assert np.isfinite(decoded.batch.time).all() and not np.isinf(decoded.batch.values).any()
    assert len(decoded.refusals) > ROUNDS / 3
    for refusal in decoded.refusals:
        assert refusal.position % 2 == 1 and refusal.reason in REFUSAL_REASONS
        assert refusal.element < 0 or refusal.element < len(decoder.elements(mixed[refusal.position]))
    heard = {*decoded.batch.position.tolist(), *(refusal.position for refusal in decoded.refusals)}
    assert len(mixed) - len(heard) <= decoded.skipped.total()


@pytest.mark.parametrize(
    "value",
    [
        b"m " + b'x="' * 300_000,
        b'm x=1\nm x="\n' * 80_000,
        b"m" + b",a=b" * 200_000,
        b"m x=1," + b"\\" * 900_000,
        b"m x=1" + b" " * 900_000 + b"!",
        b'{"unit":"a"}\n' + b"[" * 900_000,
        b'{"' + b"a." * 400_000 + b'":1}',
        json.dumps({f"{'_' * (at % 50)}x{'-' * (at // 50)}": 1 for at in range(5000)}).encode(),
    ],
    ids=lambda value: repr(value[:12]),
)
@pytest.mark.timeout(60)
def test_large_and_awkward_text_ends(value):
    """Any of these would take hours if the work grew with the square of the size."""
    decoded = MessageDecoder(small()).decode([Message(value)], np.arange(1))
    assert decoded.refusals and not len(decoded.batch)
