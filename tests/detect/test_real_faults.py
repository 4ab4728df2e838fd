"""One seed of the cheap rows of `make benchmark-detection`, with the default settings."""

import pytest

from benchmarks import tasks
from benchmarks.detection import real_faults, wells

pytestmark = pytest.mark.usefixtures("shared_data")


def test_pump_faults():
    (split,) = tasks.pump()
    result = real_faults.pump(split, split.fit())
    assert result["found"] >= 12 and result["early"] <= 2 and result["delay"] <= 150, result


def test_worn_turbofans():
    (split,) = tasks.turbofans()
    result = real_faults.turbofans(split, split.fit())
    assert result["warned"] >= 19 and result["ahead"] >= 45 and result["early"] <= 2, result


def test_weak_inverters():
    first, second = (real_faults.solar(split, split.fit()) for split in tasks.solar())
    assert (first["weak"], first["sound"], second["weak"]) == (2, 15, 16)
    assert first["weak found"] >= 1 and first["sound blamed"] <= 1, first
    assert second["weak found"] >= 14, second
    assert first["weak found"] + second["weak found"] >= 16, second
    assert first["power first"] + second["power first"] >= 0.8 * (first["verdicts"] + second["verdicts"])


def test_oil_wells(shared_data):
    figures = wells.figures(0)
    assert figures["found"] >= 9 and figures["early"] <= 2
    assert figures["wrong way"] == 0 and figures["flagged"] <= 10
