"""The examples in the detector's docstrings, and the recipe for another series in docs/architecture.md."""

import doctest
import subprocess
import sys

import pytest

from benchmarks.locations import ROOT
from monitor.detect import alarms, odd, outside, stuck, sudden, trend


@pytest.mark.parametrize("module", [alarms, odd, outside, stuck, sudden, trend], ids=lambda module: module.__name__)
def test_the_example_runs(module):
    failed, tried = doctest.testmod(module)
    assert tried and not failed


THIRD_SERIES = """
from monitor.detect.alarms import Reason
from monitor.detect.series import SERIES, Series

SERIES.append(Series("load", lambda blocks, baseline: blocks["expected"], (Reason.HIGH, Reason.LOW), share=0.1))

from benchmarks.common import score
from monitor.store.codec import pack
from monitor.store.models import model_from_bytes
from tests.detect.fleet import SETTINGS, models, records

batch = records("u3", 6000, 20)
more = 0.9 * (1 - batch.values[3000:, :1])
batch.values[3000:] += more * [1, 5]
stored = [model_from_bytes(pack(model)) for model in models()]
print(*stored[0].baseline.series, *(own.reason for own in score(SETTINGS, stored, [batch])[1].verdicts()))
"""


def test_a_third_series_is_measured_stored_and_judged():
    """The unit runs at a high load from some time on, and reads what it should."""
    done = subprocess.run([sys.executable, "-c", THIRD_SERIES], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout.split() == ["level", "noise", "load", "high"], done.stderr
