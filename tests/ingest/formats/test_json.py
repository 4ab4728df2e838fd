import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.ingest.messages.decoder import Message, MessageDecoder
from monitor.ingest.messages.formats.json import JsonFormat
from monitor.ingest.messages.paths import FieldFinder
from tests.support import decode, outcome, small, the_slow_way

GOOD = {"unit": "a", "time": 1, "x": 1.5, "y": 2}


@pytest.mark.parametrize(
    "documents",
    [
        [GOOD, {"unit": "a", "time": "2024-01-01T00:00:00Z", "y": 1}, GOOD | {"note": {"a": [1]}}],
        [{"UNIT": "a", "Time": 1, "X": "1.5", "Y": {"value": 2}}, GOOD],
        [{"schema": {"fields": []}, "payload": GOOD}, [GOOD, GOOD]],
        [{"op": "c", "before": None, "after": GOOD}, {"op": "d", "before": GOOD, "after": None}],
    ],
)
def test_ordinary_messages_take_the_quick_way(documents):
    values = [json.dumps(document).encode() for document in documents]
    tables = JsonFormat(FieldFinder(small())).read_columns(values)
    assert {at for table in tables for at in table.message} == set(range(len(values)))


def test_a_damaged_line_of_json_lines_spoils_only_itself():
    line = json.dumps(GOOD).encode()
    decoded = decode(small(), [b"\n".join([b"{cut", line, b"", b"7", line])])
    assert decoded.batch.element.tolist() == [1, 3]
    assert [refusal[1:3] for refusal in decoded.refusals] == [(0, "invalid_json"), (2, "not_a_record")]


def test_a_damaged_array_over_several_lines_is_one_dead_letter():
    line = json.dumps(GOOD).encode()
    decoded = decode(small(), [b"[\n" + line + b"\n"])
    assert (len(decoded.batch), len(decoded.refusals)) == (0, 1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32-be"])
def test_other_encodings_are_not_taken_for_framing(encoding):
    assert decode(small(), [json.dumps(GOOD).encode(encoding)]).batch.values.tolist() == [[1.5, 2]]


KEYS = st.sampled_from(
    [
        *("x", "X", "x_", "y", "e", "e.x", "unit", "time", "value", "doubleValue", "note", 'a"b', "root", "tag"),
        *("schema", "payload", "op", "after", "before", "source", "fields", "tags", "timestamp", "metrics"),
    ]
)
SCALARS = st.sampled_from([None, 1, 2.5, True, "3", "a", "d", "x", json.dumps(GOOD)])
VALUES = st.recursive(
    SCALARS | st.just(GOOD),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=4,
)
RECORDS = st.builds(
    lambda base, more: base | more, st.sampled_from([GOOD, {}]), st.dictionaries(KEYS, VALUES, max_size=4)
)
CONFIGURATIONS = [
    small(),
    small(fields={"x": {"from": "e.x"}}, messages={"root": "root"}, limits={"nesting": 3}),
    small(records={"signal": "tag", "value": "value", "time": []}),
]


def with_parts(records):
    """Each record, and also without each of its keys: a shape that was learned from the one meets the others."""
    return [*records, *({k: v for k, v in record.items() if k != key} for record in records for key in record)]


@settings(max_examples=300)
@given(st.lists(RECORDS, min_size=1, max_size=4), st.sampled_from(CONFIGURATIONS))
def test_what_has_been_learned_changes_no_result(records, configuration):
    messages = [Message(json.dumps(record).encode(), b"key") for record in with_parts(records)]
    decoder = MessageDecoder(configuration)
    for _ in range(2):
        quick = decoder.decode(messages, np.arange(len(messages)))
        assert outcome(quick) == outcome(the_slow_way(configuration, messages))
