import os
import shutil
import subprocess

import numpy as np
import pytest

from monitor.ingest.messages import MessageDecoder
from monitor.settings import Settings
from tools.daemon import MONITOR

HOSTILE_NAMES = ["<script>document.title='run'</script>", "=1+1", 'a "quoted"\nline\\', "[bold]x\x1b[2J"]


def require(present, reason):
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def program(*names):
    path = next(filter(None, map(shutil.which, names)), None)
    require(path, f"{names[0]} is not installed")
    return path


def monitor(*arguments, code=0):
    result = subprocess.run([*MONITOR, *map(str, arguments)], capture_output=True, text=True, timeout=400)
    assert result.returncode == code, result.stderr
    assert "Traceback" not in result.stderr
    return result


def small(**sections):
    """The smallest settings: y from x."""
    records = {"unit": "unit", "time": "time"} | sections.pop("records", {})
    return Settings(**{"records": records, "targets": [{"name": "y", "features": ["x"]}]} | sections)


def decode(settings, values):
    n = len(values)
    return MessageDecoder(settings).decode(values, np.arange(n), lambda: [b"key"] * n, lambda: np.full(n, 5.0))


def write_csv(path, batch, settings):
    import pandas as pd

    labels = {"tail": batch.unit, "timestamp": batch.time, "flight": batch.cycle}
    pd.DataFrame(labels | dict(zip(settings.fields, batch.values.T, strict=True))).to_csv(path, index=False)
    return path
