from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.common import changed, score, with_column
from benchmarks.faults import QUICK, fly
from monitor.alerts.desk import investigate
from monitor.diagnose.listing import View
from monitor.engine.context import Context
from monitor.engine.step import Engine
from monitor.intervals.scores import Status
from monitor.offline.history import fit_on_history
from monitor.report.standings import as_json, standings
from monitor.state import Key
from monitor.store.codec import pack
from monitor.store.journal import Journal
from monitor.store.restore import compact, restore
from tests.support import decode, small


@cache
def stream():
    batch = fly(20_000, faulty=(0, 1), aircraft=5)
    batch.values[::97, 0] = np.nan
    batch.values[50::301, 2] = 1e6
    return batch


def one_unit(records=12_000, seed=2):
    return fly(records, seed, faulty=(), aircraft=1)


def altered(batch, name, change, start=0, stop=None):
    column = batch.values[:, QUICK.fields.index(name)].copy()
    column[start:stop] = change(column[start:stop])
    return with_column(batch, QUICK, name, column)


def run_with_restarts(model, pieces):
    """Each piece is scored by a new engine that knows only the checkpoints."""
    latest, events, sampled = {}, [], []
    for piece in pieces:
        state = restore(QUICK, latest)
        journal = Journal(state)
        step = state.engine.step(piece, lambda key: Context(model, sample_share=1000), 0)
        cases, new = investigate(step.looks, state.cases)
        for messages in journal.checkpoint([]).messages(cases, b""):
            compact(latest, (SimpleNamespace(key=key, value=value) for key, value in messages))
        events += new
        sampled += [(own.data.units[row["unit"]], row["count"]) for own in step.contributions for row in own.data.rows]
    state = restore(QUICK, latest)
    units = state.engine.groups[""]
    stored = {
        (place, name): pack(table.rows[slot : slot + 1].view(np.uint8))
        for place, table in units.tables.items()
        for name, slot in units.slots.items()
        if place[1]
    }
    stored |= {(place, units.names[slot]): pack(own[slot]) for place, own in units.shelves.items() for slot in own}
    ranking = as_json(standings([View(state.engine.snapshots(), state.cases)]))
    return ranking, sorted(events, key=lambda event: event["id"]), sorted(sampled), stored


@settings(max_examples=15)
@given(st.sets(st.integers(1, 19_999), max_size=12), st.booleans())
def test_results_depend_on_neither_batches_nor_restarts_nor_the_order_of_units(model, cuts, by_unit):
    batch = stream()[np.argsort(stream().unit, kind="stable")] if by_unit else stream()
    edges = [0, *sorted(cuts), len(batch)]
    whole = run_with_restarts(model, [stream()])
    assert len(whole[1]) >= 2 and whole[2]
    assert run_with_restarts(model, [batch[start:stop] for start, stop in pairwise(edges)]) == whole


def test_every_record_gets_one_status(model):
    batch, counts = stream(), Counter()
    step = Engine(QUICK).step(batch, lambda key: Context(model), 0)
    step.count_statuses(counts)
    airspeed = batch.values[:, QUICK.fields.index("airspeed")]
    assert counts.total() == len(batch)
    assert counts["fuel_flow", "idle"] == (airspeed <= 50).sum()
    assert counts["fuel_flow", "incomplete"] == ((airspeed > 50) & np.isnan(batch.values[:, 0])).sum()
    assert counts["fuel_flow", "outside"] >= 50
    (scored,) = step.scored
    assert np.array_equal(np.isnan(scored.scores.lower), scored.scores.status > Status.FLAGGED)


def test_several_targets_and_groups():
    rng = np.random.default_rng(0)
    messages = [
        b'{"unit":"%s","kind":"%s","time":%d,"x":%f,"y":%f,"z":%f}'
        % (kind, kind, at, x, slope * x + rng.normal(0, 0.1), x + rng.normal(0, 0.1))
        for at, x in enumerate(rng.uniform(size=400))
        for kind, slope in ((b"a", 1), (b"b", 9))
    ]
    targets = [{"name": "y", "features": ["x"]}, {"name": "z", "features": ["x"]}]
    own = small(targets=targets, records={"group": "kind"}, model={"learner": "linear", "n_bootstrap": 4})
    models = fit_on_history(own, [decode(own, messages).batch], 1)
    entries, replay = score(
        own, models, [decode(own, [*messages, b'{"unit":"c","kind":"new","time":1,"x":0,"y":0,"z":null}']).batch]
    )
    assert {model.key for model in models} == {Key(target, group) for target in "yz" for group in "ab"}
    assert all(entry.scored == 400 and entry.flagged < 20 for entry in entries if entry.unit != "c")
    assert (replay.counts["y", "no_model"], replay.counts["z", "incomplete"]) == (1, 1)


@pytest.mark.parametrize(
    ("times", "labels", "cycles"),
    [
        ([0, 1, 2, 5000, 5001], None, 2),
        ([0, 3600, 7200, 10800], None, 1),
        ([0, 1, 1, 0, 3], None, 1),
        ([0, 1, 90_000, 90_001], "aaaa", 1),
        ([0, 1, 2, 3, 4, 5], "ababcc", 3),
    ],
)
def test_cycles(times, labels, cycles):
    own = small(records={"cycle": "c" if labels else None})
    messages = [
        f'{{"unit":"u","time":{t},"x":1,"y":1,"c":"{c}"}}'.encode() for t, c in zip(times, labels or times, strict=True)
    ]
    assert score(own, [], [decode(own, messages).batch])[0][0].cycles == cycles


def test_the_recent_window_forgets_and_the_totals_do_not(model):
    batch = altered(one_unit(), "fuel_flow", lambda fuel: 1.2 * fuel, stop=4000)
    (entry,), _ = score(changed(QUICK, verdicts={"recent": "1h"}), [model], [batch])
    assert entry.flagged_ratio > 0.25 and entry.recent_flagged_ratio < 0.03
    assert 2900 < entry.recent_scored <= 3600


@pytest.mark.parametrize(
    ("sensor", "change", "reason"),
    [
        ("fuel_flow", lambda x: 1.1 * x, "high"),
        ("fuel_flow", lambda x: 0.92 * x, "low"),
        ("longitudinal_accel", lambda x: x - 0.012, "high"),
        ("fuel_flow", lambda x: x + np.random.default_rng(0).normal(0, 300, len(x)), "noisy"),
        ("longitudinal_accel", lambda x: x + np.random.default_rng(0).normal(0, 0.01, len(x)), "noisy"),
        ("fuel_flow", lambda x: x[0], "stuck"),
        ("vertical_speed", lambda x: x[0], "stuck"),
        ("air_temperature", lambda x: x + 300, "outside"),
    ],
)
def test_a_verdict_says_why_since_when_and_which_sensor(model, sensor, change, reason):
    batch = one_unit()
    (entry,), replay = score(QUICK, [model], [altered(batch, sensor, change, start=6000)])
    assert (entry.verdict, entry.reason) == ("anomalous", reason)
    assert entry.suspects[0] == sensor
    assert abs(entry.since - batch.time[6000]) < 900
    assert Counter(event["type"] for event in replay.events)["verdict_opened"] == 1


def test_a_verdict_has_the_size_of_the_fault_and_clears_after_a_repair(model):
    entries, replay = score(QUICK, [model], [altered(one_unit(), "fuel_flow", lambda fuel: fuel + 400, 2000, 6000)])
    opened, closed = (event for event in replay.events if event["type"] in ("verdict_opened", "verdict_closed"))
    assert (opened["type"], closed["type"], closed["cause"]) == ("verdict_opened", "verdict_closed", "recovered")
    assert opened["deviation"] == pytest.approx(400, rel=0.25)
    assert (entries[0].verdict, entries[0].reason, entries[0].since) == ("healthy", None, None)


def test_a_fault_that_comes_and_goes_stops_flapping(model):
    batch = altered(
        one_unit(60_000), "fuel_flow", lambda fuel: fuel * np.where(np.arange(len(fuel)) % 7000 < 2000, 1.2, 1)
    )
    kinds = Counter(event["type"] for event in score(QUICK, [model], [batch])[1].events)
    assert 1 <= kinds["verdict_opened"] <= 3  # for nine spells; each relapse makes it wait longer


def test_a_few_records_give_no_verdict(model):
    assert score(QUICK, [model], [one_unit(100)])[0][0].verdict == "unknown"


def disordered(kind):
    batch = one_unit()
    order = {
        "repeated": np.repeat(np.arange(len(batch)), 2),
        "shuffled": np.argsort(np.arange(len(batch)) + np.random.default_rng(0).uniform(0, 60, len(batch))),
        "a flight uploaded late": np.argsort(batch.cycle == batch.cycle[0], kind="stable"),
    }
    if kind in order:
        return batch[order[kind]]
    jumps = (np.arange(len(batch)) == 5000) if kind == "one record years ahead" else (np.arange(len(batch)) > 5000)
    return replace(batch, time=batch.time + 3e8 * jumps)


@pytest.mark.parametrize(
    "kind", ["repeated", "shuffled", "a flight uploaded late", "one record years ahead", "a clock years ahead"]
)
def test_disorder_is_scored_and_raises_no_verdict(model, kind):
    (clean,), _ = score(QUICK, [model], [one_unit()])
    (entry,), replay = score(QUICK, [model], [disordered(kind)])
    copies = 2 if kind == "repeated" else 1
    assert (entry.scored, entry.flagged, entry.cycles) == (copies * clean.scored, copies * clean.flagged, clean.cycles)
    assert entry.recent_scored == entry.scored or kind == "shuffled"  # every step forward counts as operating time
    assert (entry.verdict, replay.events) == ("healthy", [])


def test_limits_on_units_and_groups_refuse_only_the_newcomers():
    own = small(records={"group": "g"}, limits={"units": 2, "groups": 1})
    rows = [("a", "g"), ("b", "g"), ("c", "g"), ("a", "g"), ("d", "other")]
    batch = decode(own, [f'{{"unit":"{u}","g":"{g}","time":1,"x":1,"y":1}}'.encode() for u, g in rows]).batch
    step = Engine(own).step(batch, lambda key: Context(), 0)
    assert [(refusal.position, refusal.reason) for refusal in step.refusals] == [
        (2, "too_many_units"),
        (4, "too_many_groups"),
    ]
    assert sorted(step.scored[0].rows) == [0, 1, 3]


def test_expiry_closes_verdicts_and_spares_the_others(model):
    engine, batch = Engine(QUICK), stream()
    for now, part in enumerate([batch[batch.unit == "SIM000"], batch[batch.unit != "SIM000"]]):
        engine.step(part, lambda key: Context(model), now)
    before = standings([View(engine.snapshots(), {})])
    changes, gone = engine.expire(heard_before=0.5)
    assert (gone, [(change.kind, change.cause) for change in changes]) == ([("", "SIM000")], [("closed", "expired")])
    assert standings([View(engine.snapshots(), {})]) == [entry for entry in before if entry.unit != "SIM000"]
