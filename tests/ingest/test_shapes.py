import base64
import json

import numpy as np
import pytest

from monitor.ingest.messages.decoder import Message, MessageDecoder
from monitor.ingest.messages.keys import key_name
from tests.ingest.shapes import Shapes
from tests.support import assembled, decode, small

RECORDS = [
    {"unit": unit, "time": 1_700_000_000_250 + 1000 * second, "x": 0.1 * second, "y": number - 7.5 * second}
    for second in range(6)
    for number, unit in enumerate(["a", "b"])
]
EXPECTED = sorted((own["unit"], own["time"] / 1000, own["x"], own["y"]) for own in RECORDS)


def encoded(*documents):
    return [json.dumps(document).encode() for document in documents]


@pytest.mark.parametrize("shape", Shapes.names())
def test_every_shape_gives_the_same_records(shape):
    topic = getattr(Shapes(RECORDS, "unit", "time"), shape)()
    settings = small(**topic.sections)
    decoded = decode(settings, topic.messages)
    batch = assembled(settings, decoded.batch)
    assert sorted(zip(batch.unit, batch.time.round(6), *batch.values.T, strict=True)) == EXPECTED
    assert [refusal.reason for refusal in decoded.refusals] == ["tombstone"] * topic.tombstones
    assert decoded.skipped.total() == topic.skipped
    assert decoded.unreadable == []


def test_shapes_may_be_mixed_in_one_topic():
    shapes = Shapes(RECORDS, "unit", "time")
    topics = [shapes.flat(), shapes.line_protocol(), shapes.connect(), shapes.telegraf(), shapes.json_schema_framing()]
    messages = [topics[at % len(topics)].messages[at] for at in range(len(RECORDS))]
    assert decode(small(), messages).batch.values.tolist() == [[own["x"], own["y"]] for own in RECORDS]


def test_names_that_spell_out_the_envelope_keep_working():
    settings = small(
        records={"unit": "payload.unit", "time": "payload.time"},
        targets=[{"name": "payload.y", "features": ["payload.x"]}],
    )
    batch = decode(settings, Shapes(RECORDS, "unit", "time").connect().messages).batch
    assert batch.values.tolist() == [[own["x"], own["y"]] for own in RECORDS]


def test_connects_decimals_are_read_with_the_scale_in_the_schema():
    decimal = {"field": "y", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    text = base64.b64encode((-12345).to_bytes(2, signed=True)).decode()
    payloads = [RECORDS[0] | {"y": value} for value in (None, text)]
    values = encoded(*({"schema": {"fields": [decimal]}, "payload": payload} for payload in payloads))
    assert np.array_equal(decode(small(), values).batch.values[:, 1], [np.nan, -123.45], equal_nan=True)


def test_bytes_that_connect_wraps_and_that_are_not_json_name_the_converter():
    (refusal,) = decode(small(), encoded({"schema": {"type": "bytes"}, "payload": "AAECAw=="})).refusals
    assert "ByteArrayConverter" in refusal.detail


def test_a_record_that_only_has_a_field_called_op_is_no_delete():
    delete = {"op": "d", "before": RECORDS[0], "after": None}
    decoded = decode(small(), encoded(delete, RECORDS[0] | {"op": "d"}, RECORDS[1] | {"__deleted": "true"}))
    assert (decoded.batch.position.tolist(), decoded.skipped) == ([1], {"deleted": 2})


def test_the_root_may_be_json_within_a_string_and_the_unit_may_be_outside_it():
    document = {"unit": "c", "x": 0, "Message": json.dumps([{"time": 1, "x": 2, "y": 3}, 4])}
    decoded = decode(small(messages={"root": "Message"}), encoded(document))
    assert (decoded.batch.unit.tolist(), decoded.batch.values.tolist()) == (["c"], [[2, 3]])
    assert [refusal[:3] for refusal in decoded.refusals] == [(0, 1, "not_a_record")]


def test_from_comes_before_the_fields_own_name_which_is_tried_too():
    settings = small(fields={"x": {"from": ["header:x", "engine.speed"]}})
    plain, both = encoded(RECORDS[0] | {"x": 1}, RECORDS[0] | {"x": 1, "engine": {"speed": 2}})
    messages = [Message(plain), Message(both), Message(both, headers=[("x", b"9"), ("x", b"3")])]
    assert decode(settings, messages).batch.values[:, 0].tolist() == [1, 2, 3]


def test_a_field_is_not_taken_for_another_that_differs_only_in_case():
    settings = small(records={"time": "t"}, targets=[{"name": "y", "features": ["T"]}])
    batch = decode(settings, encoded({"unit": "a", "t": 5, "y": 1})).batch
    assert np.array_equal(batch.values, [[np.nan, 1]], equal_nan=True)


@pytest.mark.parametrize(("equals", "kept"), [("Good", [0]), (192, [2, 3, 4]), (True, [5]), (["Good", 0], [0, 6])])
def test_keep_when(equals, kept):
    qualities = ["Good", "Bad", 192, 192.0, "192", True, 0, None]
    values = encoded(*(RECORDS[0] | {"quality": quality} for quality in qualities), {"heartbeat": 1})
    decoded = decode(small(records={"keep_when": {"quality": {"equals": equals}}}), values)
    assert (decoded.batch.position.tolist(), decoded.refusals) == (kept, [])
    assert decoded.skipped == {"keep_when": len(values) - len(kept)}


def test_a_formats_own_time_does_not_follow_epoch_unit():
    batch = decode(small(records={"epoch_unit": "s"}), [b"m,unit=a x=1,y=2 1700000000500000000"]).batch
    assert batch.time.tolist() == [1_700_000_000.5]


def test_keys_that_are_not_text_never_merge_units():
    (value,) = encoded(RECORDS[0])
    longs = [Message(value, number.to_bytes(8, signed=True)) for number in (1, 9, 10, 13, 32, 200, -1)]
    units = decode(small(records={"unit": None}), longs).batch.unit.tolist()
    assert units == ["1", "9", "10", "13", "32", "200", "-1"]
    keys = [number.to_bytes(size) for size in (2, 4, 8, 16) for number in range(1, 256)] + [b"\t", b" ", b"\xff"]
    assert len({key_name(key).strip() for key in keys}) == len(keys)
    assert [key_name(key) for key in (b"WT-00001", "Süd 1".encode(), None)] == ["WT-00001", "Süd 1", None]


def test_a_dead_letter_holds_only_the_part_that_was_refused():
    bad = {"time": 1, "x": 1, "y": 2}
    decoder = MessageDecoder(small())
    values = {
        json.dumps([RECORDS[0], bad]).encode(): json.dumps(bad).encode(),
        json.dumps(RECORDS[0]).encode() + b"\n{oops\n": b"{oops",
        f"[\n{json.dumps(bad)}\n]".encode("utf-8-sig"): json.dumps(bad).encode(),
        b"m,unit=a x=1,y=2 1\nm x=1,y=2 1\n": b"m x=1,y=2 1",
    }
    for value, part in values.items():
        (refusal,) = decoder.decode([Message(value)], np.arange(1)).refusals
        assert decoder.elements(Message(value))[refusal.element] == part


def test_a_message_with_an_empty_list_of_records_is_counted():
    decoded = decode(small(messages={"root": "rows"}), encoded([], {"metrics": []}, {"rows": []}, RECORDS[0]))
    assert (len(decoded.batch), decoded.refusals, decoded.skipped) == (1, [], {"no_reading": 3})
