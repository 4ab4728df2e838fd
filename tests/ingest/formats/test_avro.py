import json
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.errors import InputError
from monitor.ingest.messages.formats.avro import AvroFormat
from monitor.ingest.messages.formats.base import Schema
from monitor.ingest.messages.paths import FieldFinder
from tests.support import decode, outcome, small, the_slow_way
from tools.serializers import avro_bytes, framed

MOMENT = datetime(2024, 3, 1, 12, 0, 0, 250_000, UTC)
GOOD = {"unit": "a", "time": 1, "x": 1.5, "y": 2.0}


def record(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def reading(**changes):
    return record("Reading", **{"unit": "string", "time": "long", "x": ["null", "double"], "y": "double"} | changes)


@pytest.fixture(scope="module")
def with_schema(tmp_path_factory):
    def settings(schema, **sections):
        path = tmp_path_factory.mktemp("avro") / "reading.avsc"
        path.write_text(json.dumps(schema))
        return small(messages={"schema_file": path}, **sections)

    return settings


def test_with_and_without_framing(with_schema):
    schema = record("Reading", spare="int", other="int", **{own["name"]: own["type"] for own in reading()["fields"]})
    body = avro_bytes(schema, GOOD | {"spare": 0, "other": 0})
    assert body.startswith(b"\0\0")
    decoded = decode(with_schema(schema), [body, framed(7, body), json.dumps(GOOD).encode()])
    assert decoded.batch.values.tolist() == [[1.5, 2]] * 3


def test_without_a_schema_the_refusal_names_the_framing_and_the_id():
    body = avro_bytes(reading(), GOOD)
    with_frame, without = decode(small(), [framed(7, body), body]).refusals
    assert with_frame.reason == "unknown_schema"
    assert "Confluent framing with schema id 7" in with_frame.detail and "registry_url" in with_frame.detail
    assert "schema_file" in without.detail


@pytest.mark.parametrize("logical_type", ["timestamp-millis", "timestamp-micros"])
def test_a_timestamp_follows_neither_the_zone_nor_epoch_unit(with_schema, logical_type):
    schema = reading(time=["null", {"type": "long", "logicalType": logical_type}])
    settings = with_schema(schema, records={"timezone": "Asia/Tokyo", "epoch_unit": "s"})
    decoded = decode(settings, [avro_bytes(schema, GOOD | {"time": time}) for time in (MOMENT, None)])
    assert decoded.batch.time.tolist() == [MOMENT.timestamp()]
    assert [refusal.detail for refusal in decoded.refusals] == ["the time is missing"]


def test_a_local_timestamp_is_in_the_configured_zone(with_schema):
    schema = reading(time={"type": "long", "logicalType": "local-timestamp-millis"})
    value = avro_bytes(schema, GOOD | {"time": MOMENT.replace(tzinfo=None)})
    batch = decode(with_schema(schema, records={"timezone": "Asia/Tokyo"}), [value]).batch
    assert batch.time.tolist() == [MOMENT.timestamp() - 9 * 3600]


def test_decimals(with_schema):
    decimal = {"logicalType": "decimal", "precision": 9, "scale": 3}
    schema = reading(x={"type": "bytes"} | decimal, y={"type": "fixed", "name": "Five", "size": 5} | decimal)
    value = avro_bytes(schema, GOOD | {"x": Decimal("-1.234"), "y": Decimal("987.5")})
    endless = avro_bytes(schema, GOOD | {"x": b"\1" * 900_000, "y": Decimal(1)})
    decoded = decode(with_schema(schema), [value, endless])
    assert (decoded.batch.values.tolist(), len(decoded.refusals)) == ([[-1.234, 987.5]], 1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_schema_file_that_was_saved_on_windows(tmp_path, encoding):
    (tmp_path / "a.avsc").write_text(json.dumps(reading(), indent=2), encoding, newline="\r\n")
    assert len(decode(small(messages={"schema_file": tmp_path / "a.avsc"}), [avro_bytes(reading(), GOOD)]).batch) == 1


def test_maps_and_lists_of_records(with_schema):
    sample = record("Sample", time="long", sensors={"type": "map", "values": "double"})
    schema = record("Upload", unit="string", samples={"type": "array", "items": sample})
    upload = {"unit": "a", "samples": [{"time": at, "sensors": {"x": at, "y": -at}} for at in (1, 2)]}
    settings = with_schema(schema, fields={name: {"from": f"sensors.{name}"} for name in "xy"})
    settings = settings.model_copy(update={"messages": settings.messages.model_copy(update={"root": "samples"})})
    assert decode(settings, [avro_bytes(schema, upload)]).batch.values.tolist() == [[1, -1], [2, -2]]


def test_a_union_or_an_array_of_schemas_that_are_referred_to():
    alarm = record("Alarm", text="string")
    references = {own["name"]: json.dumps(own).encode() for own in (alarm, reading())}
    finder = FieldFinder(small())
    union = AvroFormat(Schema("avro", b'["Alarm", "Reading"]', references), finder)
    assert union.parse(avro_bytes([alarm, reading()], GOOD)) == GOOD
    array = AvroFormat(Schema("avro", b'{"type": "array", "items": "Reading"}', references), finder)
    assert array.parse(avro_bytes({"type": "array", "items": reading()}, [GOOD, GOOD])) == [GOOD, GOOD]


def test_debeziums_envelope(with_schema):
    schema = record("Envelope", before=["null", reading()], after=["null", "Reading"], op="string")
    changes = [{"before": GOOD | {"x": 9}, "after": GOOD, "op": "u"}, {"before": GOOD, "after": None, "op": "d"}]
    decoded = decode(with_schema(schema), [avro_bytes(schema, change) for change in changes])
    assert (decoded.batch.values.tolist(), decoded.skipped, decoded.refusals) == ([[1.5, 2]], {"deleted": 1}, [])


def test_the_limits_hold(with_schema):
    schema = reading(nulls={"type": "array", "items": "null"}, next=["null", "Reading"])
    good = GOOD | {"nulls": [], "next": None}
    deep = good
    for _ in range(5):
        deep = good | {"next": deep}
    endless = avro_bytes(schema, good)[:-2] + b"\xfe\xff\xff\xff\xff\xff\xff\xff\x7f\0\0"
    long = avro_bytes(schema, good | {"unit": "a" * 2000})
    values = [avro_bytes(schema, deep), endless, long, avro_bytes(schema, good)]
    decoded = decode(with_schema(schema, limits={"nesting": 5, "message_bytes": 1000}), values)
    assert [refusal.reason for refusal in decoded.refusals] == ["too_deep", "invalid_message", "too_large"]
    assert decoded.batch.position.tolist() == [3]


@pytest.mark.parametrize("schema", [reading(x="Unknown"), {"type": "record"}, reading(x=[["null"]])])
def test_a_bad_schema_file_is_refused_at_the_start(with_schema, schema):
    with pytest.raises(InputError, match=r"messages\.schema_file"):
        decode(with_schema(schema), [])


VARIED = record(
    "Varied",
    notes={"type": "array", "items": record("Note", text=["null", "string"], raw="bytes")},
    unit=["null", "string", "int", {"type": "enum", "name": "Unit", "symbols": ["A", "B"]}],
    counts={"type": "map", "values": "long"},
    time={"type": "long", "logicalType": "timestamp-micros"},
    x=["null", "boolean", "long", "double", "string"],
    engine=["null", record("Engine", serial={"type": "fixed", "name": "Serial", "size": 11}, y="float")],
)
VARIED_RECORDS = st.fixed_dictionaries(
    {
        "notes": st.lists(st.fixed_dictionaries({"text": st.none() | st.text(), "raw": st.binary()}), max_size=3),
        "unit": st.none() | st.text(max_size=4) | st.integers(-9, 9) | st.just(("Unit", "B")),
        "counts": st.dictionaries(st.text(max_size=3), st.integers(-(2**63), 2**63 - 1), max_size=3),
        "time": st.integers(0, 2**52),
        "x": st.none() | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats() | st.sampled_from(["2", "?!"]),
        "engine": st.none() | st.fixed_dictionaries({"serial": st.just(b"12345678901"), "y": st.floats(width=32)}),
    }
)


def test_the_scan_reads_what_fastavro_does(with_schema):
    settings = with_schema(VARIED, fields={"y": {"from": "engine.y"}})
    avro = AvroFormat(Schema("avro", json.dumps(VARIED).encode()), FieldFinder(settings))

    @given(st.lists(VARIED_RECORDS, min_size=1, max_size=5))
    def compare(records):
        values = [avro_bytes(VARIED, own) for own in records]
        assert np.array_equal(avro.read_columns(values)[0].message, range(len(values)))
        values = [framed(1, value) for value in values]
        assert outcome(decode(settings, values)) == outcome(the_slow_way(settings, values))

    compare()
