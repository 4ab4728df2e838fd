"""Says why input is not being scored. The daemon, `check`, `fit` and `score` all use these words."""

import logging
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from monitor.engine.scoring import Scored
from monitor.engine.step import Step
from monitor.ingest.batch import Refusal
from monitor.ingest.columns import Converted
from monitor.ingest.modes import shown_mode
from monitor.ingest.times import iso
from monitor.intervals.scores import Status
from monitor.settings import Settings, Target
from monitor.text import rounded

log = logging.getLogger(__name__)

_PERIOD_SECONDS = 300  # the daemon judges the last one to two of these, and repeats a warning every other one
_SETTLE_SECONDS = 3  # so that the other fields of the very first records can arrive
DEAD_LETTER_SHARE = 0.1
_BLOCKS_AT_ANOTHER_RATE = 16
_UNREADABLE_SHARE = 0.01  # one field among many in a narrow stream is only a few percent of it


@dataclass
class _Tally:
    rows: int = 0  # that were read, whatever became of them
    counts: Counter[tuple[str, str]] = field(default_factory=Counter)  # by kind of warning and subject
    examples: dict[tuple[str, str], str] = field(default_factory=dict)
    fields_read: set[str] = field(default_factory=set)

    def plus(self, other: "_Tally") -> "_Tally":
        examples = self.examples | other.examples
        return _Tally(
            self.rows + other.rows, self.counts + other.counts, examples, self.fields_read | other.fields_read
        )

    def note(self, kind: str, subject: str, count: int, example: str) -> None:
        self.counts[kind, subject] += count
        self.examples.setdefault((kind, subject), example)


class InputHealth:
    """Counts what became of the input. Without ``review`` it judges all that it has seen."""

    def __init__(self, settings: Settings) -> None:
        self.shown: list[str] = []  # the warnings as of the last review
        self._settings = settings
        self._previous = _Tally()
        self._current = _Tally()
        self._began: float | None = None
        self._logged_at: dict[tuple[str, str], float] = {}

    def add_decoded(self, decoded: Converted) -> None:
        tally = self._current
        tally.rows += len(decoded.refusals)
        self._add_refusals(decoded.refusals)
        if decoded.unreadable:
            # The longest is one that comes with advice, if any does.
            example = max((own.detail for own in decoded.unreadable), key=len)
            tally.note("unreadable", "", len(decoded.unreadable), example)
        self.add_skipped(decoded.skipped)

    def add_skipped(self, skipped: Counter[str]) -> None:
        """For rows that never reached the engine."""
        self._current.rows += skipped.total()
        self._note_skipped(skipped)

    def _note_skipped(self, skipped: Counter[str]) -> None:
        for reason, count in skipped.items():
            self._current.note("skipped", reason, count, "")

    def _add_refusals(self, refusals: list[Refusal]) -> None:
        for refusal in refusals:
            if refusal.reason != "tombstone":
                self._current.note("refused", refusal.reason, 1, refusal.detail)

    def add_step(self, step: Step) -> None:
        tally = self._current
        fields = self._settings.fields
        tally.rows += len(step.readings)
        self._add_refusals(step.refusals)
        self._note_skipped(step.skipped)
        if len(tally.fields_read) < len(fields):
            never = np.isnan(step.readings.values).all(axis=0)
            tally.fields_read.update(name for name, absent in zip(fields, never, strict=True) if not absent)
        for scored in step.scored:
            self._add_scored(step, scored)

    def _add_scored(self, step: Step, scored: Scored) -> None:
        tally = self._current
        target = self._settings.target(scored.key.target)
        status = scored.scores.status
        counts = np.bincount(status, minlength=len(Status))
        tally.counts["active", target.name] += int(len(status) - counts[Status.IDLE] - counts[Status.MAINTENANCE])
        tally.counts["records", ""] += len(status)
        for change in scored.unwatched:
            if change.kind == "logger" and not change.has_ended:
                tally.note("logger", change.cause, 1, f"unit {change.unit!r} from {iso(change.since)} on")
        if scored.model and scored.model.baseline and len(paces := scored.paces[scored.paces != 1]):
            usual = scored.model.baseline.cadence
            steps = f"every {_seconds(usual / float(np.median(paces)))}, and the history's every {_seconds(usual)}"
            tally.note("rate", "", len(paces), steps)
        if counts[Status.OUTSIDE]:
            first = int(np.argmax(status == Status.OUTSIDE))
            values = zip(target.features, scored.inputs[first].tolist(), strict=False)
            example = ", ".join(
                f"{name} {shown_mode(value) if name in target.text_features else f'{value:g}'}"
                for name, value in values
            )
            tally.note(
                "outside", target.name, int(counts[Status.OUTSIDE]), f"{_place(step, scored, first)} has {example}"
            )
        if not counts[Status.INCOMPLETE]:
            return
        incomplete = status == Status.INCOMPLETE
        if self._settings.assembles and target.name in tally.fields_read | self._previous.fields_read:
            # A target that is read less often than the other fields loses nothing at the times in between.
            between = incomplete & np.isnan(scored.observed)
            tally.counts["active", target.name] -= int(between.sum())
            incomplete &= ~between
        if incomplete.any():
            first = int(np.argmax(incomplete))
            example = f"{_place(step, scored, first)} lacks {self._lacking(target, scored, first)}"
            tally.note("incomplete", target.name, int(incomplete.sum()), example)

    def _lacking(self, target: Target, scored: Scored, at: int) -> str:
        values = dict(zip(target.inputs, scored.inputs[at], strict=True)) | {target.name: scored.observed[at]}
        if missing := [name for name in target.fields if np.isnan(values[name])]:
            return ", ".join(missing)
        has_dead = scored.model and scored.model.encoding.with_dead_field
        return "a sensor that works" if has_dead else "a field of records.active_when"

    def warnings(self) -> dict[tuple[str, str], str]:
        """Whole sentences, by their kind and subject."""
        tally = self._previous.plus(self._current)
        found = {}
        for (kind, subject), count in tally.counts.items():
            example = tally.examples.get((kind, subject), "").rstrip(".")
            active = tally.counts["active", subject]
            if kind == "refused" and count > DEAD_LETTER_SHARE * tally.rows:
                text = f"{count:,} of {tally.rows:,} records are refused as {subject}. For example: {example}."
            elif kind == "unreadable" and count > _UNREADABLE_SHARE * tally.rows:
                text = f"{count:,} of {tally.rows:,} records have a value that cannot be read. For example, {example}."
            elif kind == "incomplete" and 2 * count > active:
                text = f"{subject}: {count:,} of {active:,} records are incomplete, and are not scored."
                text += f" For example, {example}. {self._advice(self._settings.target(subject), tally)}"
            elif kind == "outside" and 2 * count > active:
                text = f"{subject}: {count:,} of {active:,} records are far outside what the model was fitted on, and"
                text += f" are not scored. For example, {example}. Are the units of measure those of the history?"
            elif kind == "logger":
                text = f"Some records are neither scored nor learned from, since {subject}. For example: {example}."
            elif kind == "rate" and count >= _BLOCKS_AT_ANOTHER_RATE:
                text = f"The rate of records has changed: some come {example}. Their noise is not judged, and their"
                text += " flags may be too many or too few. Fit on history with today's rate."
            elif kind == "skipped" and not tally.counts["records", ""] and 2 * count > tally.rows:
                text = f"There are no records: {count:,} rows are skipped as {subject}. {_SKIP_ADVICE.get(subject, '')}"
            else:
                continue
            found[kind, subject] = text.strip()
        return found

    def _advice(self, target: Target, tally: _Tally) -> str:
        needed = dict.fromkeys([*target.fields, *self._settings.records.active_when])
        if never := [name for name in needed if name not in tally.fields_read]:
            advice = "If a feature holds text, set text = true in its section of [fields]."
            return f"No record has a number for {', '.join(map(repr, never))}. {advice}"
        if self._settings.records.hold is not None:
            return "Every field comes, but not within records.hold of the others: make that longer."
        return (
            "Every field comes, but not together. If each has its own message or rate, or is sent only when it "
            'changes, set records.hold to how long a reading stays valid, such as hold = "1m".'
        )

    def log_warnings(self) -> None:
        for text in self.warnings().values():
            log.warning("%s", text)

    def review(self, now: float, at_end: bool = False) -> None:
        """For the daemon: updates ``shown``, logs what is new, and lets old input go. Silence changes nothing."""
        if not self._current.rows:
            return
        if self._began is None:
            self._began = now
        if now < self._began + _SETTLE_SECONDS and not at_end:
            return
        warnings = self.warnings()
        self.shown = list(warnings.values())
        for subject, text in warnings.items():
            if now >= self._logged_at.get(subject, -np.inf) + 2 * _PERIOD_SECONDS:
                self._logged_at[subject] = now
                log.warning("%s", text)
        if now >= self._began + _PERIOD_SECONDS:
            self._previous = self._current
            self._current = _Tally()
            self._began = None


_SKIP_ADVICE = {
    "keep_when": "None meets records.keep_when.",
    "unused_signal": "No value of records.signal is the name of a configured field.",
    "no_reading": "None has a number for any configured field.",
}


def _seconds(seconds: float) -> str:
    return f"{rounded(seconds)} s" if seconds < 120 else f"{rounded(seconds / 60)} min"


def _place(step: Step, scored: Scored, at: int) -> str:
    row = scored.rows[at]
    return f"unit {step.batch.unit[row]!r} at {iso(step.batch.time[row])}"
