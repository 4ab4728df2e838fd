"""`init --topic` on each shape of message. Fetching them is tested with the other formats."""

import json
import tomllib

import numpy as np
import pytest

from monitor.commands.init_topic import propose_from_shape
from monitor.errors import InputError
from monitor.ingest.messages.decoder import Message, MessageDecoder
from monitor.propose.messages import find_shape
from monitor.settings import Settings
from tests.ingest.shapes import Shapes
from tests.support import assembled, decode, small


def turbines():
    rng = np.random.default_rng(0)
    for step in range(250):
        for unit in ("WT1", "WT2", "WT3", "WT4"):
            wind = rng.uniform(3, 12)
            readings = {"wind_speed": wind, "power": wind**3 + rng.normal(0, 10), "air_temp": rng.normal(10, 3)}
            yield {"turbine": unit, "ts": 1_700_000_000_000 + 600_000 * step} | readings


RECORDS = list(turbines())
SHAPES = Shapes(RECORDS, "turbine", "ts")


def proposed(messages):
    documents = MessageDecoder(small()).documents(messages)
    return Settings(**tomllib.loads(propose_from_shape(find_shape(messages, documents, 32), {})))


def assert_reads_every_record(settings, messages):
    decoded = decode(settings, messages)
    assert {refusal.reason for refusal in decoded.refusals} <= {"tombstone"}
    batch = assembled(settings, decoded.batch)
    assert not np.isnan(batch.values).any()
    found = zip(batch.unit, batch.time, batch.values[:, settings.fields.index("power")], strict=True)
    assert sorted(found) == sorted((own["turbine"], own["ts"] / 1000, own["power"]) for own in RECORDS)
    assert "wind_speed" in settings.target("power").features


# Values by their place in a list have no names to propose.
@pytest.mark.parametrize("shape", [name for name in Shapes.names() if name != "renamed_fields"])
def test_the_proposal_reads_every_record(shape):
    messages = getattr(SHAPES, shape)().messages
    assert_reads_every_record(proposed(messages), messages)


def test_the_key_and_kafkas_timestamp_stand_in():
    messages = []
    for record in RECORDS:
        readings = {name: value for name, value in record.items() if name not in ("turbine", "ts")}
        messages.append(Message(json.dumps(readings).encode(), record["turbine"].encode(), timestamp=record["ts"]))
    settings = proposed(messages)
    assert (settings.records.unit, settings.records.time) == (None, [])
    assert_reads_every_record(settings, messages)
    with pytest.raises(InputError, match="Key them by unit"):
        proposed([message._replace(key=None) for message in messages])
