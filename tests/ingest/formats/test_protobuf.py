import numpy as np
import pytest

from monitor.errors import InputError
from monitor.ingest.messages.formats.base import BadSchema, Schema
from monitor.ingest.messages.formats.protobuf import ProtobufFormat
from monitor.ingest.messages.paths import FieldFinder
from tests.support import decode, outcome, small, the_slow_way
from tools.serializers import compile_proto, framed

PROTO = """
syntax = "proto3";
package fleet;
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
import "engine.proto";

message Plain { string unit = 1; int64 time = 2; double x = 3; optional double y = 4; }
message Rich {
  enum Kind { PING = 0; SAMPLE = 1; }
  message Inner { string unit = 1; int64 time = 2; map<string, double> sensors = 3; }
  string unit = 1;
  google.protobuf.Timestamp time = 2;
  google.protobuf.DoubleValue x = 3;
  Engine engine = 4;
  Kind kind = 5;
}
message Upload {
  message Datum { string key = 1; oneof value { double double_value = 2; sint32 int_value = 3; } }
  string unit = 1;
  int64 time = 2;
  repeated Datum data = 3;
}
message Chain { string unit = 1; int64 time = 2; Chain next = 3; }
"""
INDEXES = {"Plain": b"\0", "Rich": b"\2\2", "Inner": b"\4\2\0", "Upload": b"\2\4", "Chain": b"\2\6"}


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    own = tmp_path_factory.mktemp("proto")
    (own / "engine.proto").write_text('syntax = "proto3"; package fleet; message Engine { float y = 1; }')
    (own / "fleet.proto").write_text(PROTO)
    return own


@pytest.fixture(scope="module")
def types(directory):
    found = {name.removeprefix("fleet."): own for name, own in compile_proto(directory / "fleet.proto").items()}
    return found | {"Inner": found["Rich"].Inner}


@pytest.fixture
def read(directory, types):
    """Both ways, which must agree."""

    def decoded(messages, **sections):
        settings = small(messages={"schema_file": directory / "fleet.desc"}, **sections)
        values = [framed(8, INDEXES[own.DESCRIPTOR.name] + own.SerializeToString()) for own in messages]
        result = decode(settings, values)
        assert outcome(result) == outcome(the_slow_way(settings, values))
        return result

    return decoded


def test_a_zero_is_a_reading_and_an_absent_optional_is_not(read, types):
    messages = [types["Plain"](unit="a", time=1, **fields) for fields in ({"y": 0}, {"x": 2})]
    assert np.array_equal(read(messages).batch.values, [[0, 0], [2, np.nan]], equal_nan=True)


def test_timestamps_wrappers_nested_messages_and_enums(read, types):
    whole = {"unit": "a", "time": {"seconds": 1_700_000_000, "nanos": 250_000_000}, "kind": "SAMPLE"}
    changes = [{"x": {"value": 3}, "engine": {"y": 4}}, {"x": {}, "engine": {}}, {}, {"time": None}, {"kind": "PING"}]
    decoded = read(
        [types["Rich"](**whole | change) for change in changes],
        fields={"y": {"from": "engine.y"}},
        records={"keep_when": {"kind": {"equals": "SAMPLE"}}},
    )
    assert np.array_equal(decoded.batch.values, [[3, 4], [0, 0], [np.nan, np.nan]], equal_nan=True)
    assert decoded.batch.time.tolist() == [1_700_000_000.25] * 3
    assert ([refusal.detail for refusal in decoded.refusals], decoded.skipped) == (
        ["the time is missing"],
        {"keep_when": 1},
    )


def test_the_indexes_choose_among_nested_messages(read, types):
    messages = [types["Inner"](unit="a", time=1, sensors={"x": 5, "y": 6}), types["Plain"](unit="b", time=1, x=7, y=8)]
    decoded = read(messages, fields={name: {"from": f"sensors.{name}"} for name in "xy"})
    assert decoded.batch.values.tolist() == [[5, 6], [7, 8]]


def test_a_list_of_readings(read, types):
    upload = types["Upload"](unit="a", time=1, data=[{"key": "x", "int_value": 0}, {"key": "y", "double_value": 2.5}])
    decoded = read(
        [upload],
        records={"signal": "data.key", "value": "value"},
        fields={"value": {"from": ["data.double_value", "data.int_value"]}},
    )
    assert np.array_equal(decoded.batch.values, [[0, np.nan], [np.nan, 2.5]], equal_nan=True)


def test_the_limit_on_nesting_holds(read, types):
    chain = {"unit": "a", "time": 1}
    messages = []
    for _ in range(4):
        messages.append(types["Chain"](**chain))
        chain = chain | {"next": chain}
    assert [refusal[::2] for refusal in read(messages, limits={"nesting": 3}).refusals] == [(3, "too_deep")]


def test_proto_text_and_messages_without_framing(directory, types):
    settings = small(messages={"schema_file": directory / "fleet.proto", "message_type": "Rich"})
    value = types["Rich"](unit="a", time={"seconds": 9}, x={"value": 3}).SerializeToString()
    decoded = decode(settings, [value, framed(8, b"\2\x7e" + value)])
    assert (decoded.batch.time.tolist(), decoded.batch.values[0, 0]) == ([9], 3)
    assert [refusal[::2] for refusal in decoded.refusals] == [(1, "invalid_message")]


def test_confluents_own_decimal_needs_no_reference():
    text = b'syntax = "proto3"; import "confluent/type/decimal.proto"; message M { confluent.type.Decimal y = 1; }'
    protobuf = ProtobufFormat(Schema("protobuf", text), FieldFinder(small()))
    assert float(protobuf.parse(b"\0\x0a\x06\x0a\x02\xcf\xc7\x18\x02")["y"]) == -123.45


def test_a_schema_that_cannot_be_used_says_why(directory, types):
    with pytest.raises(InputError, match="Did you mean 'Rich'"):
        decode(small(messages={"schema_file": directory / "fleet.desc", "message_type": "Rick"}), [])
    with pytest.raises(BadSchema, match="Unknown"):
        ProtobufFormat(Schema("protobuf", b'syntax = "proto3"; message M { Unknown y = 1; }'), FieldFinder(small()))
