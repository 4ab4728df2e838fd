"""The maintenance log, peers and threads in a replay."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.common import batch_of, changed
from monitor.errors import InputError
from monitor.maintenance import Entry, Log
from monitor.offline.history import fit_on_history, history_of
from monitor.offline.replay import Replay
from monitor.report.standings import as_json, standings
from tests.offline.fleet import DAY, DAYS, SETTINGS, START, add, site


def at(day):
    return START + day * DAY


def days(frame, first, last=DAYS):
    batch = batch_of(SETTINGS, frame.sort_values("time", kind="stable"))
    return batch[(batch.time >= at(first)) & (batch.time < at(last))]


@cache
def models(weather=0):
    return fit_on_history(SETTINGS, [days(site(0, weather), 0, 80)], 1)


def replayed(batches, entries=(), fitted=None, **options):
    replay = Replay(SETTINGS.without_training(), fitted or models(), False, maintenance=Log(entries), **options)
    for _ in replay.run(batches):
        pass
    return replay


def stories(replay):
    return [(own.unit, round((own.opened - START) / DAY), own.cause) for own in replay.view().diagnoses]


@settings(max_examples=8)
@given(st.sets(st.integers(1, 69_000), max_size=12), st.sampled_from([1, 2]))
def test_neither_steps_nor_threads_change_a_result(cuts, threads):
    frame = site(0, weather=1)
    add(frame, "T0", 90, 100, 3)
    add(frame, "T1", 120, DAYS, -1)
    batch = days(frame, 80)
    entries = [Entry("T0", at(99), at(100))]

    def outcome(edges, threads):
        replay = replayed([batch[start:stop] for start, stop in pairwise(edges)], entries, models(1), threads=threads)
        return (
            as_json(standings([replay.view()])),
            sorted(replay.events, key=lambda event: event["id"]),
            stories(replay),
        )

    assert models(1)[0].baseline.series["level"].weather > 0
    whole = outcome([0, len(batch)], 1)
    assert [(unit, cause) for unit, _, cause in whole[2]] == [("T0", "repaired"), ("T1", None)]
    assert outcome([0, *sorted(cuts), len(batch)], threads) == whole


def test_nothing_is_judged_during_the_work():
    frame = site()
    add(frame, "T0", 100, 103, 30)
    replay = replayed([days(frame, 80)], [Entry("T0", at(100), at(103))])
    assert stories(replay) == []
    assert replay.counts["y", "maintenance"] == 3 * 144 + 1


def test_an_entry_that_mends_nothing_does_not_make_a_fault_normal():
    frame = site()
    add(frame, "T0", 90, DAYS, 5)
    entries = [Entry("T0", at(100), at(100)), Entry("T0", at(100), at(101))]
    replay = replayed([days(frame, 80)], entries)
    assert stories(replay) == [("T0", 90, None)]
    lives = [(own["type"], own["cause"] if own["closed"] else None) for own in replay.events if "diagnosis" in own]
    assert [own for own in lives if own[0] != "diagnosis_updated"] == [
        ("diagnosis_opened", None),
        ("diagnosis_closed", "repaired"),
        ("diagnosis_opened", None),
    ]


def test_a_repaired_unit_is_judged_on_its_new_normal():
    frame = site()
    add(frame, "T0", 100, DAYS, 1)  # from the lowest unit to the highest, which without an entry is a change
    add(frame, "T0", 140, DAYS, 2)
    assert stories(replayed([days(frame, 80)]))[0][1] < 110
    assert stories(replayed([days(frame, 80)], [Entry("T0", at(100), at(100))])) == [("T0", 140, None)]


def test_a_repaired_unit_that_is_far_from_its_past_and_from_its_peers_is_reported():
    frame = site()
    add(frame, "T0", 100, DAYS, -9)
    assert stories(replayed([days(frame, 80)], [Entry("T0", at(100), at(100))])) == [("T0", 102, None)]


def test_the_odd_first_hours_after_a_repair_do_not_become_the_normal():
    frame = site()
    add(frame, "T0", 100, 100.7, -9)
    add(frame, "T0", 140, DAYS, 2)
    assert stories(replayed([days(frame, 80)], [Entry("T0", at(100), at(100))])) == [("T0", 140, None)]


@pytest.mark.parametrize("day", [50, 85], ids=["in the history", "between the history and the records"])
def test_a_repair_before_the_first_record_is_no_fault(day):
    frame = site()
    add(frame, "T0", day, DAYS, 1)
    entries = [Entry("T0", at(day), at(day))]
    fitted = fit_on_history(SETTINGS, [days(frame, 0, 80)], 1, maintenance=Log(entries))
    assert fitted[0].provenance.units == 6 and not fitted[0].provenance.left_out
    for first in (90, 0):  # the history itself too
        assert stories(replayed([days(frame, first)], entries, fitted)) == []


def test_a_fit_that_saw_the_repair_knows_the_new_normal_from_the_first_record():
    frame = site()
    add(frame, "T0", 50, DAYS, -9)
    add(frame, "T0", 80, DAYS, 2)
    entries = [Entry("T0", at(50), at(50))]
    fitted = fit_on_history(SETTINGS, [days(frame, 0, 80)], 1, maintenance=Log(entries))
    assert stories(replayed([days(frame, 80)], entries, fitted)) == [("T0", 80, None)]


def test_an_old_entry_that_comes_late_spares_a_newer_fault():
    frame = site()
    add(frame, "T0", 120, DAYS, 5)
    add(frame, "T1", 150, DAYS, 5)
    replay = replayed([days(frame, 80)])
    replay.engine.log = Log([Entry("T0", at(100), at(100)), Entry("T1", at(149.9), at(149.9))])
    assert [(own.unit, own.cause) for own in replay.engine.catch_up_with_log(at(DAYS))] == [("T1", "repaired")]
    assert replay.engine.catch_up_with_log(at(DAYS)) == []


def test_the_time_before_an_entry_is_not_learned():
    log = Log([Entry("t0", at(50), at(52))])
    (data,) = history_of(SETTINGS, [days(site(), 0, 80)], maintenance=log).samples.values()
    kept = (data.rows["time"][data.of_unit("T0")] - START) / DAY
    assert np.array_equal(np.unique(kept.astype(int)), [*range(20), *range(52, 80)])
    with pytest.raises(InputError, match=r"maintenance\.before"):
        everyone = Log(Entry(f"T{number}", at(80), at(80)) for number in range(6))
        history_of(changed(SETTINGS, maintenance={"before": "90d"}), [days(site(), 0, 80)], maintenance=everyone)
