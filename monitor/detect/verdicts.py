"""Accumulates each closed window as evidence, and opens, changes and closes verdicts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from monitor.detect.outlook import Outlook
from monitor.detect.peers import PEER_REACH
from monitor.detect.tables import HISTORY_CYCLES, REASONS, Channel, TargetState
from monitor.detect.windows import WINDOW, Windows
from monitor.diagnose.cross_check import KEPT_EVERY
from monitor.model import Key, Model
from monitor.settings import Settings
from monitor.state import Units
from monitor.stats.runs import Runs

_KEPT_WINDOWS = 32
_KEPT_RECORDS = _KEPT_WINDOWS * WINDOW // KEPT_EVERY
_SUSPICION = 0.15  # of the evidence for a verdict
_CALM = 0.25
_MOST_EVIDENCE = 2.0
_HYSTERESIS = 0.7
_FEWEST_CALM_WINDOWS = 12
_MOST_RELAPSES = 3
_DEVIATION_MEMORY = 128
_RUNNING_MEMORY = {"running": 4, "slow_running": 64}
_REASON_OF_CHANNEL = np.array(
    [REASONS.index(r) for r in ("stuck", "outside", "high", "low", "noisy", "stuck", "noisy")]
)


@dataclass(frozen=True)
class Change:
    """Something that happened to a verdict. A "review" changes nothing, but brings new records to examine."""

    kind: str  # opened, updated, review or closed
    key: Key
    unit: str
    reason: str
    since: float
    time: float
    deviation: float
    cause: str | None = None  # of closing
    model: Model | None = None
    records: np.ndarray | None = None
    frozen: np.ndarray | None = None  # per field, how near it is to counting as stuck
    record: int = field(default=-1, compare=False)  # the last record of its window, among those being folded


def _describe(
    kind: str, key: Key, unit: str, row: np.void, time: float, cause: str | None = None, record: int = -1
) -> Change:
    reason = str(REASONS[row["reason"]])
    return Change(kind, key, unit, reason, float(row["since"]), time, float(row["deviation"]), cause, record=record)


def start_afresh(units: Units, key: Key, slots: Sequence[int] | np.ndarray, cause: str) -> list[Change]:
    """Forgets the evidence about some units, and closes their verdicts. Their counts stay."""
    state, slots = TargetState(units, key.target), np.asarray(slots, int)
    closing = slots[state.evidence["reason"][slots] > 0]
    times = units.roster["last_time"]
    changes = [_describe("closed", key, units.names[s], state.evidence[s], float(times[s]), cause) for s in closing]
    for name in (
        "windows",
        "opened_window",
        "evidence",
        "reason",
        "relapses",
        "calm_windows",
        "model_windows",
        "frozen_windows",
    ):
        state.evidence[name][slots] = 0
    units.changed[slots] = True
    _drop_kept(state, slots)
    return changes


def _drop_kept(state: TargetState, slots: np.ndarray) -> None:
    for slot in state.kept.keys() & slots.tolist() if state.kept else ():
        del state.kept[slot]


def _windows_to_review(open_for: np.ndarray) -> np.ndarray:
    """Suspects are reviewed 32, 64, 128 and 256 windows after a verdict opens, and then every 256."""
    period = np.clip(2 ** np.ceil(np.log2(np.maximum(open_for, 1))), _KEPT_WINDOWS, 8 * _KEPT_WINDOWS).astype(int)
    return -open_for % period


def _watched(rows: np.ndarray, slots: np.ndarray | slice) -> np.ndarray:
    """Whether the records of the unit's next window are kept."""
    review_is_near = _windows_to_review(rows["windows"][slots] + 1 - rows["opened_window"][slots]) < _KEPT_WINDOWS
    return np.where(rows["reason"][slots] > 0, review_is_near, rows["evidence"][slots].max(axis=1) > _SUSPICION)


class Judge:
    """Judges the windows that one batch closed for one target."""

    def __init__(self, units: Units, model: Model, outlook: Outlook, settings: Settings) -> None:
        assert model.baseline is not None
        self._units, self._state, self._model, self._baseline = (
            units,
            TargetState(units, model.target),
            model,
            model.baseline,
        )
        self._outlook = outlook if outlook.model == model.version else Outlook()
        self._detectors = model.detectors(settings.verdicts.false_per_1000_hours, settings.target(model.target).alpha)
        self._calm_needed = max(_FEWEST_CALM_WINDOWS, settings.verdicts.clear_after / self._baseline.window_seconds)

    def judge(
        self, windows: Windows, runs: Runs, count: np.ndarray, time: np.ndarray, cycle: np.ndarray, values: np.ndarray
    ) -> list[Change]:
        """The arrays have one entry a record. All units' first windows go together, then their second, and so on."""
        changes = []
        if len(windows.last_record):
            owner = np.searchsorted(runs.last, windows.last_record)
            slot, last = runs.keys[owner], windows.last_record
            table = self._tabulate(windows, slot, time[last], cycle[last])
            first = np.maximum(runs.first[owner], last - WINDOW + 1)
            turn = Runs(slot).counted_from(0)
            for at in np.split(np.argsort(turn, kind="stable"), np.cumsum(np.bincount(turn))[:-1]):
                self._keep(slot[at], first[at], last[at], count, values)
                changes += self._judge_turn(slot[at], last[at], {name: column[at] for name, column in table.items()})
        if self._state.kept:
            watched = np.flatnonzero(np.isin(runs.keys, list(self._state.kept)))
            last = runs.last[watched]
            first = np.maximum(runs.first[watched], last + 1 - (count[last] + 1) % WINDOW)
            self._keep(runs.keys[watched], first, last, count, values)
        return changes

    def _keep(
        self, slots: np.ndarray, first: np.ndarray, last: np.ndarray, count: np.ndarray, values: np.ndarray
    ) -> None:
        kept = self._state.kept
        for at in np.flatnonzero(np.isin(slots, list(kept)) & (first <= last)) if kept else ():
            slot, new = int(slots[at]), values[first[at] + -count[first[at]] % KEPT_EVERY : last[at] + 1 : KEPT_EVERY]
            if len(new):
                kept[slot] = np.concatenate([kept[slot], new], dtype=np.float32)[-_KEPT_RECORDS:]

    def _tabulate(
        self, windows: Windows, slot: np.ndarray, end: np.ndarray, cycle: np.ndarray
    ) -> dict[str, np.ndarray]:
        """All that does not depend on the windows before."""
        baseline, outlook, detectors = self._baseline, self._outlook, self._detectors
        bias = baseline.habits.bias([self._units.names[own] for own in slot.tolist()], windows.expected)
        own = windows.level - baseline.centre - np.nan_to_num(bias)
        case = (~np.isnan(bias)).astype(int)
        if baseline.peers_move_together and outlook.common_level is not None:
            case += case & (np.abs(end - outlook.common_level_time) <= PEER_REACH * baseline.window_seconds)
        with_peers = case == 2
        value, reference, threshold = np.full((3, len(slot), len(Channel)), np.nan)
        # Where most of the fleet has moved, moving with it is no evidence. Staying behind isn't either.
        value[:, Channel.HIGH] = own - np.where(with_peers, outlook.common_level or 0, max(outlook.shift, 0))
        value[:, Channel.LOW] = np.where(with_peers, outlook.common_level or 0, min(outlook.shift, 0)) - own
        value[:, Channel.FLAGGED] = np.nan if outlook.moving else windows.flagged_share
        value[:, Channel.OUTSIDE] = windows.outside_share
        levels = [Channel.HIGH, Channel.LOW]
        reference[:, levels], threshold[:, levels] = detectors.level[case, :1], detectors.level[case, 1:]
        others = {Channel.NOISY: detectors.noise, Channel.QUIET: detectors.quiet}
        for channel, cusum in (
            others | {Channel.FLAGGED: detectors.flagged, Channel.OUTSIDE: detectors.outside}
        ).items():
            reference[:, channel], threshold[:, channel] = cusum.reference, cusum.threshold
        held = np.full(value.shape, outlook.drifting)
        held[:, levels] &= ~with_peers[:, None]
        return {
            "value": value,
            "reference": reference,
            "threshold": threshold,
            "held": held,
            "running": np.column_stack([own, own, windows.outside_share, windows.error]),
            "volatility": windows.log_volatility,
            "residual": windows.residual,
            "counts": windows.counts,
            "frozen": windows.frozen(len(baseline.frozen_limit)),
            "start": windows.start,
            "end": end,
            "cycle": cycle,
        }

    def _judge_turn(self, slots: np.ndarray, last: np.ndarray, window: dict[str, np.ndarray]) -> list[Change]:
        rows = self._state.evidence.take(slots)
        self._follow_volatility(rows, window)
        self._accumulate(rows, window)
        self._follow_running_values(rows, window)
        _extend_history(rows, window)
        active = (rows["reason"] > 0) | (rows["evidence"] >= 1).any(axis=1)
        changes = self._decide(rows, slots, last, window["end"]) if active.any() else []
        self._state.evidence.put(slots, rows)
        if self._state.kept or rows["evidence"].max() > _SUSPICION or active.any():
            watched = _watched(rows, slice(None))
            _drop_kept(self._state, slots[~watched])
            for slot in set(slots[watched].tolist()) - self._state.kept.keys():
                self._state.kept[slot] = np.empty((0, len(self._baseline.frozen_limit)), np.float32)
        return changes

    def _follow_volatility(self, rows: np.ndarray, window: dict[str, np.ndarray]) -> None:
        history, known = rows["volatility"], ~np.isnan(window["volatility"])
        history[rows["windows"] == 0] = np.nan
        surprise = window["volatility"] - self._baseline.expected_volatility(history)
        history[known] = np.column_stack([history[known, 1:], window["volatility"][known]])
        window["value"][:, Channel.NOISY], window["value"][:, Channel.QUIET] = surprise, -surprise
        window["running"][:, 1] = surprise

    def _accumulate(self, rows: np.ndarray, window: dict[str, np.ndarray]) -> None:
        evidence, is_open, most = rows["evidence"], (rows["reason"] > 0)[:, None], 1 / self._detectors.shortest
        # A new model with wider limits is no repair, so an open verdict keeps the limits that opened it.
        rows["references"] = np.where(is_open, np.fmin(rows["references"], window["reference"]), window["reference"])
        excess = window["value"] - np.where(is_open, _HYSTERESIS * rows["references"], window["reference"])
        step = np.where(np.isnan(excess) | window["held"], 0, np.clip(excess / window["threshold"], -most, most))
        rows["rising_since"] = np.where(evidence == 0, window["start"][:, None], rows["rising_since"])
        evidence[:] = np.where(window["held"] & ~is_open, 0, np.clip(evidence + 1.0001 * step, 0, _MOST_EVIDENCE))
        rows["frozen_windows"] = (rows["frozen_windows"] + 1) * window["frozen"]
        evidence[:, Channel.FROZEN] = np.minimum(self._frozen(rows).max(axis=1), _MOST_EVIDENCE)
        rows["windows"] += 1
        strain = evidence.max(axis=1)
        rows["calm_windows"] = (rows["calm_windows"] + 1) * (strain < _CALM)
        known = ~np.isnan(window["residual"])
        continuing = np.minimum(rows["deviation_windows"], _DEVIATION_MEMORY) * (is_open[:, 0] | (strain > 0))
        rows["deviation_windows"] = continuing + known
        # A calm window of an open verdict is the repair, and no part of the fault's size.
        counts = known & ~(is_open[:, 0] & (rows["calm_windows"] > 0))
        rows["deviation"] += np.where(counts, (window["residual"] - rows["deviation"]) / (continuing + 1), 0)

    def _frozen(self, rows: np.ndarray) -> np.ndarray:
        return rows["frozen_windows"] / self._baseline.frozen_limit

    def _follow_running_values(self, rows: np.ndarray, window: dict[str, np.ndarray]) -> None:
        same_model = (rows["model"] == self._model.version) & (rows["model_windows"] > 0)
        rows["model_windows"] = rows["model_windows"] * same_model + 1
        rows["model"], rows["window_end"] = self._model.version, window["end"]
        rows["level"] = np.nan_to_num(window["running"][:, 0])
        for name, memory in _RUNNING_MEMORY.items():
            running = rows[name] * same_model[:, None]
            step = (window["running"] - running) / np.minimum(rows["model_windows"], memory)[:, None]
            rows[name] = running + np.where(np.isnan(step), 0, step)

    def _decide(self, rows: np.ndarray, slots: np.ndarray, last: np.ndarray, end: np.ndarray) -> list[Change]:
        each, evidence, was_open = np.arange(len(rows)), rows["evidence"], rows["reason"] > 0
        conclusive = evidence >= 1
        channel = conclusive.argmax(axis=1)
        reason, level = _REASON_OF_CHANNEL[channel], rows["running"][:, 0]
        one_sided = (channel == Channel.FLAGGED) & (np.abs(level) > _HYSTERESIS * self._detectors.level[0, 0])
        reason = np.where(one_sided, np.where(level > 0, REASONS.index("high"), REASONS.index("low")), reason)
        supersedes = (channel < rows["channel"]) | (evidence[each, rows["channel"]] < _CALM)
        adopts = conclusive.any(axis=1) & (~was_open | supersedes)
        opens, updates = adopts & ~was_open, adopts & was_open & (reason != rows["reason"])
        # Each relapse quadruples the calm that is needed, so a fault that shows only in some phases stops flapping.
        closes = was_open & (rows["calm_windows"] >= self._calm_needed * 4.0 ** rows["relapses"])
        reviews = was_open & (_windows_to_review(rows["windows"] - rows["opened_window"]) == 0)
        reviews &= rows["calm_windows"] == 0

        relapse = (rows["opened_window"] > 0) & (rows["windows"] - rows["opened_window"] < 200 * self._calm_needed)
        rows["relapses"][opens] = (np.minimum(rows["relapses"] + 1, _MOST_RELAPSES) * relapse)[opens]
        rows["since"][opens], rows["opened_window"][opens] = (
            rows["rising_since"][each, channel][opens],
            rows["windows"][opens],
        )
        rows["channel"][adopts], rows["reason"][adopts] = channel[adopts], reason[adopts]
        changes = []
        for at in np.flatnonzero(opens | updates | closes | reviews):
            kind = "opened" if opens[at] else "closed" if closes[at] else "updated" if updates[at] else "review"
            slot, cause = int(slots[at]), "recovered" if closes[at] else None
            change = _describe(
                kind, self._model.key, self._units.names[slot], rows[at], float(end[at]), cause, int(last[at])
            )
            frozen = self._frozen(rows[at : at + 1])[0]
            changes.append(replace(change, model=self._model, records=self._state.kept.get(slot), frozen=frozen))
        rows["reason"][closes] = 0
        return changes


def _extend_history(rows: np.ndarray, window: dict[str, np.ndarray]) -> None:
    """One entry for each cycle, or for each day of a longer one."""
    history, each = rows["history"], np.arange(len(rows))
    age = window["start"] - history["start"][each, (rows["history_length"] - 1) % HISTORY_CYCLES]
    begins = (window["cycle"] != rows["history_cycle"]) | (np.abs(age) > 86400)
    rows["history_length"] += begins
    rows["history_cycle"] = window["cycle"]
    at = each, (rows["history_length"] - 1) % HISTORY_CYCLES
    entry = history[at]
    entry[begins] = 0
    entry["start"][begins] = window["start"][begins]
    for name, amount in zip(("scored", "flagged", "residual"), window["counts"].T, strict=True):
        entry[name] = entry[name] + amount
    history[at] = entry
