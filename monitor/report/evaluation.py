"""What `monitor evaluate` says: the sentences that the terminal and the report share, and the JSON."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from rich.text import Text

from monitor.diagnose.diagnosis import Diagnosis
from monitor.ingest.times import iso
from monitor.offline.assessment import CONFIDENCE, Assessment, Outcome
from monitor.offline.evaluation import Evaluation
from monitor.offline.sensitivity import PERIODS
from monitor.report import terminal
from monitor.settings import Settings
from monitor.text import counted, rounded, when

SENSITIVITY_NOTE = (
    f"The smallest error is a lasting one, injected, that four of five trials found within {PERIODS} periods."
)

_MOST_LINES = 20  # of each list in the terminal


def _rounded_up(size: float | None) -> float | None:
    """To two digits."""
    if not size:
        return size
    step = 10.0 ** (math.floor(math.log10(size)) - 1)
    return float(f"{math.ceil(size / step) * step:.2g}")


def lead(outcome: Outcome) -> str:
    hours = outcome.lead_hours
    if hours is None:
        return "missed, but the unit's records end earlier" if outcome.after_records else "missed"
    if hours < 1:
        return f"{rounded(60 * hours)} min ahead"
    return f"{rounded(hours)} h ahead" if hours < 48 else f"{rounded(hours / 24)} days ahead"


def _alpha(assessment: Assessment, settings: Settings) -> float:
    """The share that the targets together should flag."""
    scored = sum(assessment.scored.values())
    if not scored:
        return settings.targets[0].alpha
    return sum(target.alpha * assessment.scored[target.name] for target in settings.targets) / scored


def scope_sentence(evaluation: Evaluation) -> str:
    fitted = "the first half of the files" if evaluation.split is None else f"the time before {when(evaluation.split)}"
    hours = evaluation.assessment.unit_hours
    return f"Fitted on {fitted}, and replayed the rest: {rounded(hours) if hours < 10 else f'{hours:,.0f}'} unit-hours."


def entries_sentence(assessment: Assessment, settings: Settings) -> str:
    if not settings.maintenance.file:
        return "There is no maintenance log, so nothing explains a diagnosis. Set maintenance.file to give one."
    if not assessment.outcomes:
        return "The maintenance log has no entry for these units in that time."
    found = sum(outcome.diagnosis is not None for outcome in assessment.outcomes)
    return f"Log entries: {found:,} found, {len(assessment.outcomes) - found:,} missed."


def false_sentence(assessment: Assessment, settings: Settings) -> str:
    count = f"{'False' if settings.maintenance.file else 'Unexplained'} diagnoses: {len(assessment.false):,}"
    rates = assessment.false_rate()
    if rates is None:
        return f"{count}, but nothing was judged: the fit had too few records for verdicts, or none was scored."
    rate, least, most = map(rounded, rates)
    return (
        f"{count}, or {rate} in 1,000 unit-hours ({CONFIDENCE:.0%} interval {least} to {most}). "
        f"The setting is {settings.verdicts.false_per_1000_hours:g}."
    )


def flagged_sentence(assessment: Assessment, settings: Settings) -> str:
    if assessment.flagged_share is None:
        return "No record was scored."
    alpha = _alpha(assessment, settings)
    return f"Flagged: {assessment.flagged_share:.2%} of the records, faults included. Alpha is {alpha:.2%}."


def target_rows(evaluation: Evaluation, settings: Settings) -> list[list[str]]:
    """For each target: its name, the share flagged, its alpha, and its smallest noticed error."""
    rows = []
    for target in settings.targets:
        scored = evaluation.assessment.scored[target.name]
        flagged = f"{evaluation.assessment.flagged[target.name] / scored:.2%}" if scored else ""
        size = _rounded_up(evaluation.sensitivity[target.name])
        rows.append([target.name, flagged, f"{target.alpha:.2%}", "none found" if size is None else rounded(size)])
    return rows


def _outcome_line(outcome: Outcome) -> str:
    entry = outcome.entry
    line = f"{entry.unit}, {when(entry.time)}{f' ({entry.note})' if entry.note else ''}: {lead(outcome)}."
    return f"{line} {outcome.diagnosis.summary}." if outcome.diagnosis else line


def _false_line(diagnosis: Diagnosis) -> str:
    return f"{diagnosis.unit}, {when(diagnosis.opened)}: {diagnosis.summary}."


def alerts_sentence(alerts: Sequence[Mapping[str, Any]]) -> str:
    if not alerts:
        return "Nobody would have been notified."
    causes = counted(len({alert["id"] for alert in alerts}), "cause")
    return f"The on-call engineer would have had {counted(len(alerts), 'alert')}, for {causes}."


def print_evaluation(evaluation: Evaluation, settings: Settings, alerts: Sequence[Mapping[str, Any]]) -> None:
    assessment = evaluation.assessment
    console = terminal.stdout()

    def section(heading: str, lines: list[str]) -> None:
        console.print("", Text(heading, "bold"), sep="\n", soft_wrap=True)
        for line in lines[:_MOST_LINES]:
            console.print(Text(f"  {terminal.printable(line)}"), soft_wrap=True)
        if lines[_MOST_LINES:]:
            console.print(f"  --json and --report list the other {counted(len(lines) - _MOST_LINES, 'line')} too.")

    console.print(scope_sentence(evaluation), soft_wrap=True)
    section(alerts_sentence(alerts), [f"{alert['time']}, {alert['severity']}: {alert['summary']}." for alert in alerts])
    section(entries_sentence(assessment, settings), [_outcome_line(outcome) for outcome in assessment.outcomes])
    section(false_sentence(assessment, settings), [_false_line(own) for own in assessment.false])
    section(flagged_sentence(assessment, settings), [])
    header = ["Target", "Flagged", "Alpha", "Smallest error"]
    console.print(terminal.table(header, target_rows(evaluation, settings), numeric=(1, 2, 3)))
    console.print(SENSITIVITY_NOTE, soft_wrap=True)


def evaluation_json(evaluation: Evaluation, settings: Settings, incidents: Sequence[Diagnosis]) -> dict[str, Any]:
    assessment = evaluation.assessment
    false = set(map(id, assessment.false))
    rates = dict(zip(("rate", "low", "high"), assessment.false_rate() or [None] * 3, strict=True))
    return {
        "split": None if evaluation.split is None else iso(evaluation.split),
        "unit_hours": round(assessment.unit_hours, 3),
        "flagged": assessment.flagged_share,
        "alpha": round(_alpha(assessment, settings), 10),
        "false_diagnoses": len(assessment.false),
        "false_per_1000_hours": rates | {"setting": settings.verdicts.false_per_1000_hours},
        "diagnoses": [
            diagnosis.as_json(incidents) | {"explained": id(diagnosis) not in false}
            for diagnosis in assessment.diagnoses
        ],
        "entries": [
            {
                "unit": outcome.entry.unit,
                "time": iso(outcome.entry.time),
                "note": outcome.entry.note,
                "found": outcome.diagnosis is not None,
                "lead_hours": None if outcome.lead_hours is None else round(outcome.lead_hours, 3),
                "summary": outcome.diagnosis.summary if outcome.diagnosis else None,
            }
            for outcome in assessment.outcomes
        ],
        "sensitivity": [{"target": name, "offset": _rounded_up(size)} for name, size in evaluation.sensitivity.items()],
    }
