"""`from`, `keep_when` and envelopes work in files as they do in messages."""

import json

import pytest

from monitor.ingest.batch import Batch
from monitor.ingest.files.timeline import read_files
from tests.ingest.shapes import Shapes
from tests.ingest.test_shapes import EXPECTED, RECORDS
from tests.support import assembled, small

NOT_JSON_ALONE = ("json_schema_framing", "line_protocol", "line_protocol_batches", "labels_in_headers")


def read(settings, path):
    reader = read_files(settings, [path])
    return assembled(settings, Batch.join(list(reader))), reader


@pytest.mark.parametrize("shape", [name for name in Shapes.names() if name not in NOT_JSON_ALONE])
def test_a_topic_that_was_saved_as_json_lines(shape, tmp_path):
    topic = getattr(Shapes(RECORDS, "unit", "time"), shape)()
    (tmp_path / "topic.jsonl").write_bytes(b"\n".join(message.value for message in topic.messages if message.value))
    batch, reader = read(small(**topic.sections), tmp_path / "topic.jsonl")
    assert sorted(zip(batch.unit, batch.time.round(6), *batch.values.T, strict=True)) == EXPECTED
    assert (reader.skipped.total(), reader.bad_rows) == (topic.skipped, {})


@pytest.mark.parametrize("shape", Shapes.names())
def test_the_configuration_of_every_shape_also_reads_flat_history(shape, tmp_path):
    lines = [RECORDS[0], *(own.values() for own in RECORDS)]
    (tmp_path / "history.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))
    sections = getattr(Shapes(RECORDS, "unit", "time"), shape)().sections
    assert len(read(small(**sections), tmp_path / "history.csv")[0]) == len(RECORDS)


def test_a_column_under_another_name_and_a_column_of_quality(tmp_path):
    (tmp_path / "a.csv").write_text("unit,time,Speed 1,y,quality\na,1,5,6,192\na,2,junk,7,0\n")
    settings = small(fields={"x": {"from": "speed_1"}}, records={"keep_when": {"quality": {"equals": 192}}})
    batch, reader = read(settings, tmp_path / "a.csv")
    assert (batch.values.tolist(), reader.skipped, reader.bad_rows) == ([[5, 6]], {"keep_when": 1}, {})


def test_a_flattened_delete_and_an_empty_batch_are_skipped(tmp_path):
    lines = [RECORDS[0] | {"__deleted": "false"}, RECORDS[1] | {"__deleted": "true"}, {"metrics": []}]
    (tmp_path / "topic.jsonl").write_text("\n".join(map(json.dumps, lines)))
    batch, reader = read(small(), tmp_path / "topic.jsonl")
    assert (batch.unit.tolist(), reader.skipped) == (["a"], {"deleted": 1, "no_reading": 1})


@pytest.mark.parametrize("start", ['{"unit": "a", "readings": {', '{"unit": "a", "readings": [', '[{"unit": "a"'])
def test_a_first_line_that_is_cut_short_loses_no_other(start, tmp_path):
    (tmp_path / "topic.jsonl").write_text("\n".join([start, *map(json.dumps, RECORDS)]))
    batch, reader = read(small(), tmp_path / "topic.jsonl")
    assert (len(batch), sum(reader.bad_rows.values())) == (len(RECORDS), 1)


@pytest.mark.parametrize("count", [1, 2, len(RECORDS)])
def test_an_array_may_have_a_line_for_each_record(count, tmp_path):
    (tmp_path / "all.json").write_text("[\n" + ",\n".join(map(json.dumps, RECORDS[:count])) + "\n]\n")
    batch, reader = read(small(), tmp_path / "all.json")
    assert (len(batch), reader.bad_rows) == (count, {})


def test_a_list_of_times_and_values_can_be_the_root(tmp_path):
    readings = [{"time": time, "value": 5.0 + time} for time in (1, 2)]
    (tmp_path / "topic.jsonl").write_text(json.dumps({"unit": "a", "x": 3.0, "readings": readings}))
    settings = small(messages={"root": "readings"}, fields={"y": {"from": "value"}})
    assert read(settings, tmp_path / "topic.jsonl")[0].values.tolist() == [[3, 6], [3, 7]]
