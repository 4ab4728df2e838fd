import os
import shutil
from unittest.mock import patch

import numpy as np
import pytest

from monitor.engine.context import Context
from monitor.engine.step import Engine
from monitor.ingest.batch import Batch
from monitor.ingest.messages.decoder import Message, MessageDecoder
from monitor.settings import Settings
from tools import launching

HOSTILE_NAMES = ["<script>document.title='run'</script>", "=1+1", 'a "quoted"\nline\\', "[bold]x\x1b[2J"]


def require(present, reason):
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def program(*names):
    path = next(filter(None, map(shutil.which, names)), None)
    require(path, f"{names[0]} is not installed")
    return path


def monitor(*arguments, code=0):
    result = launching.run(arguments, timeout=400)
    assert result.returncode == code, result.stderr
    assert "Traceback" not in result.stderr
    return result


def small(**sections):
    """The smallest settings: y from x."""
    records = {"unit": "unit", "time": "time"} | sections.pop("records", {})
    return Settings(**{"records": records, "targets": [{"name": "y", "features": ["x"]}]} | sections)


def decode(settings, values):
    """A value that is no Message gets the key "key", and the timestamp 5 s."""
    messages = [own if isinstance(own, Message) else Message(own, b"key", timestamp=5000) for own in values]
    return MessageDecoder(settings).decode_waiting(messages, np.arange(len(messages)))


def the_slow_way(settings, values):
    """Decodes with every message parsed on its own."""
    with patch.object(MessageDecoder, "_read_columns", return_value=[]):
        return decode(settings, values)


def outcome(decoded):
    """A Batch, or all that a decoder gave, in a form that can be compared."""
    if isinstance(decoded, Batch):
        return repr([column.tolist() for column in vars(decoded).values()])
    return outcome(decoded.batch), decoded.refusals, decoded.unreadable, decoded.skipped


def assembled(settings, readings):
    """The records that the engine makes of the readings."""
    engine = Engine(settings)
    steps = [engine.step(readings, lambda key: Context(), 0), engine.close_records(lambda key: Context())]
    return Batch.join([step.batch for step in steps])


def write_csv(path, batch, settings):
    import pandas as pd

    labels = {"tail": batch.unit, "timestamp": batch.time, "flight": batch.cycle}
    pd.DataFrame(labels | dict(zip(settings.fields, batch.values.T, strict=True))).to_csv(path, index=False)
    return path
