import json
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from monitor.ingest.messages.decoder import Message, MessageDecoder
from monitor.kafka.publish import as_records
from tests.support import decode, small

GOOD = {"unit": "a", "time": 1, "x": 1.5, "y": 2}
MOMENT = datetime(2017, 4, 13, 14, 5, 6, tzinfo=UTC).timestamp()


def message(**changes):
    return json.dumps(GOOD | changes).encode()


def test_records_arrays_and_bad_neighbours():
    decoded = decode(
        small(), [message(), b"{", json.dumps([GOOD, 3, GOOD | {"unit": 7}]).encode(), b"[]", message(unit=" b ")]
    )
    assert decoded.batch.unit.tolist() == ["a", "a", "7", "b"]
    assert decoded.batch.position.tolist() == [0, 2, 2, 4]
    assert decoded.batch.element.tolist() == [-1, 0, 2, -1]
    assert [refusal[:3] for refusal in decoded.refusals] == [(1, -1, "invalid_json"), (2, 1, "not_a_record")]


@pytest.mark.parametrize("record", [{"e": {"rpm": 5, "y": 2}}, {"e.rpm": 5, "e.y": 2}, {"E": {"RPM": "5", "Y": 2}}])
def test_a_dotted_name_reaches_a_nested_field(record):
    own = small(targets=[{"name": "e.y", "features": ["e.rpm"]}], records={"unit": "who.id"})
    batch = decode(own, [json.dumps(record | {"who": {"id": "a"}, "time": 1}).encode()]).batch
    assert (batch.values.tolist(), batch.unit.tolist()) == ([[5, 2]], ["a"])


@pytest.mark.parametrize(
    "value", [None, float("nan"), float("inf"), "NA", " n/a ", "", "abc", [1], {"a": 1}, 1e308, 10**400]
)
def test_a_missing_or_non_finite_value_is_kept_as_missing(value):
    decoded = decode(small(), [message(x=value), message()])
    assert np.array_equal(decoded.batch.values, [[np.nan, 2], [1.5, 2]], equal_nan=True)


@pytest.mark.parametrize(
    ("text", "decimal", "number"),
    [
        (" 1.5 ", None, 1.5),
        ("1,5", None, 1.5),
        ("0,125", None, 0.125),
        ("1,234.5", None, 1234.5),
        ("1.234,5", None, 1234.5),
        ("1 234,5", None, 1234.5),
        ("\u22122e3", None, -2000),
        ("1,234", ",", 1.234),
        ("1,234", ".", 1234),
        ("1.234", ",", 1234),
        (1.234, ",", 1.234),
        (True, None, 1),
    ],
)
def test_forms_of_numbers(text, decimal, number):
    assert decode(small(records={"decimal": decimal}), [message(x=text)]).batch.values[0, 0] == number


@pytest.mark.parametrize(
    "value",
    [
        *("2017-04-13T14:05:06Z", "2017-04-13 16:05:06+02:00", "2017-04-13 09:05:06 -05:00", "2017/04/13 14:05:06"),
        *("13/04/2017 14:05:06", "4/13/2017 2:05:06 PM", "13.04.2017 14:05:06", "13.4.17 14:05:06", "20170413T140506"),
        *("13 Apr 2017 14:05:06", "April 13, 2017 2:05:06 pm", "Thu, 13 Apr 2017 14:05:06 GMT", 20170413140506),
        *(MOMENT, str(int(MOMENT)), *(int(MOMENT) * 1000**power for power in range(4))),
    ],
)
def test_forms_of_times(value):
    assert decode(small(), [message(time=value)]).batch.time.tolist() == [MOMENT]


@pytest.mark.parametrize("value", ["13/04/2017 2pm", "13.04.2017 2 p.m.", "13 Apr 2017 2 PM"])
def test_a_whole_hour_needs_no_minutes(value):
    assert decode(small(), [message(time=value)]).batch.time.tolist() == [MOMENT - 306]


def test_settings_decide_the_zone_and_the_order():
    own = small(records={"timezone": "Europe/Paris", "date_order": "month_first"})
    assert decode(own, [message(time="04/03/2017 02:00")]).batch.time[0] == datetime(2017, 4, 3, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("value", "reason", "detail"),
    [
        (None, "tombstone", ""),
        (message(pad="x" * 2000), "too_large", "limits.message_bytes"),
        (b'{"a":' * 33 + b"1" + b"}" * 33, "too_deep", "limits.nesting"),
        (message(unit="u" * 201), "bad_unit", "limits.name_length"),
        (message(unit="\ud800"), "bad_unit", "missing"),
        (message(unit=None), "bad_unit", "missing"),
        (message(time="03/04/2017"), "bad_time", "records.date_order"),
        (message(time="April"), "bad_time", "not a time"),
        (message(time=1e300), "bad_time", "not a time"),
        (message(x="1,234"), "ambiguous_number", "records.decimal"),
    ],
)
def test_refusals_name_their_cause(value, reason, detail):
    decoded = decode(small(limits={"message_bytes": 1000}), [message(note="[" * 99), value, message()])
    assert decoded.batch.position.tolist() == [0, 2]
    assert [(own.reason, detail in own.detail) for own in decoded.refusals] == [(reason, True)]


def test_the_key_and_the_timestamp_stand_in_for_unconfigured_fields():
    batch = decode(small(records={"unit": None, "time": []}), [message(), message(_time=9)]).batch
    assert (batch.unit.tolist(), batch.time.tolist()) == (["key", "key"], [5, 9])


@pytest.mark.parametrize("time", ["time", [], ["day", "hour"]])
def test_what_send_publishes_decodes_to_the_same_batch(time):
    own = small(records={"time": time, "group": "meta.type"})
    record = message(x=None, day="2017-04-13", hour="14:05:06.25", meta={"type": "g"})
    before = decode(own, [record]).batch
    after = decode(own, [json.dumps(record).encode() for record in as_records(before, own)]).batch
    assert (after.time.tolist(), after.unit.tolist(), after.group.tolist()) == (before.time.tolist(), ["a"], ["g"])
    assert np.array_equal(after.values, before.values, equal_nan=True)


SCALARS = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=12)
    | st.text("0123456789-/:., TZ+e", max_size=22)
)
JSON = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=6,
)
RECORDS = st.dictionaries(st.sampled_from([*GOOD, "_cycle", "_time", "X"]), SCALARS | JSON, max_size=3).map(
    lambda changes: GOOD | changes
)
DOCUMENTS = (JSON | RECORDS | st.lists(RECORDS | JSON, max_size=4)).map(lambda document: json.dumps(document).encode())


def expected_count(value):
    try:
        document = json.loads(value)
    except (ValueError, TypeError):
        return 1
    return len(document) if isinstance(document, list) else 1


@settings(max_examples=500)
@example([b'{"unit": [{"": false}, {"_": false}], "time": 1, "x": 1.5, "y": 2}'], "time")
@given(
    st.lists(st.none() | st.binary(max_size=40) | DOCUMENTS, max_size=6), st.sampled_from(["time", [], ["time", "x"]])
)
def test_every_record_is_accounted_for_whatever_the_bytes(values, time):
    own = small(records={"time": time})
    decoded = decode(own, values)
    batch = decoded.batch
    places = [*zip(batch.position.tolist(), batch.element.tolist(), strict=True), *(r[:2] for r in decoded.refusals)]
    assert len(set(places)) == len(places) == sum(map(expected_count, values))
    assert np.isfinite(batch.time).all() and not np.isinf(batch.values).any() and all(batch.unit)
    assert all(
        MessageDecoder(own).elements(Message(values[r.position]))[r.element] for r in decoded.refusals if r.element >= 0
    )
    alone = [decode(own, [value]).batch for value in values]
    assert batch.time.tolist() == [moment for one in alone for moment in one.time]
    assert np.array_equal(batch.values.ravel(), [x for one in alone for x in one.values.ravel()], equal_nan=True)
