"""Whom the watermark waits for, and what it keeps for them."""

import numpy as np

from monitor.fleet.ticks import Readings, joined
from monitor.kafka.ticks import Clock
from monitor.service.status import DaemonStatus
from monitor.service.watermark import Watermark
from monitor.state import Key
from monitor.text import DAY
from tests.fleet.test_ticks import START, readings
from tests.support import small


def at(*times):
    return {number: Clock(scored=time, committed=time) for number, time in enumerate(times)}


def test_a_clock_that_was_years_ahead_costs_the_others_neither_their_ticks_nor_their_place():
    status = DaemonStatus(small())
    watermark = Watermark(status, None, {"input": 2}, None, None)
    pool = watermark.pools[Key("y", "")]
    days = readings([1, 2, 3], START + DAY * np.arange(-20, 1))
    pool.add(joined([Readings(days, days)]))
    wild = START + 9999 * DAY
    watermark._passed_over[1] = wild

    watermark._clocks = at(wild, START)
    watermark._welcome_back(watermark._clocks)
    watermark.forget_old_ticks()
    assert status.passed_over == 1
    assert pool.readings.days["tick"][[0, -1]].tolist() == [START - 5 * DAY, START]

    watermark._clocks = at(START, START)
    watermark._welcome_back(watermark._clocks)
    watermark.forget_old_ticks()
    assert status.passed_over == 0
