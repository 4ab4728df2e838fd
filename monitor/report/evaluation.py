"""What `monitor evaluate` says: the sentences and tables that the terminal and the report share."""

import math

from rich.text import Text

from monitor.diagnose.diagnosis import Diagnosis
from monitor.offline.assessment import CONFIDENCE, Assessment, Exposure, Outcome
from monitor.offline.evaluation import Evaluation
from monitor.offline.sensitivity import PERIODS
from monitor.report import terminal
from monitor.report.rounds import Changes
from monitor.settings import Settings
from monitor.text import counted, listed, rounded, when

SENSITIVITY_NOTE = (
    f"The smallest error is a lasting one, injected, that four of five trials found within {PERIODS} periods."
)
TRADE_HEADER = ["Tolerances", "Alerts", "Critical", "Unexplained", "Entries found", "By chance"]
TARGET_HEADER = ["Target", "Flagged", "Alpha", "Smallest error"]

_MOST_LINES = 20  # of each list in the terminal
_FACTOR_NAMES = {0.5: "Half", 1: "As set", 2: "Twice"}


def rounded_up(size: float | None) -> float | None:
    """To two digits."""
    if not size:
        return size
    step = 10.0 ** (math.floor(math.log10(size)) - 1)
    return float(f"{math.ceil(size / step) * step:.2g}")


def lead(outcome: Outcome) -> str:
    hours = outcome.warning_hours
    if hours is None and outcome.diagnosis:
        return "missed, with only a notice"
    if hours is None:
        return "missed, but the unit's records end earlier" if outcome.after_records else "missed"
    if hours < 1:
        return f"{rounded(60 * hours)} min ahead"
    return f"{rounded(hours)} h ahead" if hours < 48 else f"{rounded(hours / 24)} days ahead"


def common_alpha(exposure: Exposure, settings: Settings) -> float:
    """The share that the targets together should flag."""
    scored = sum(exposure.scored.values())
    if not scored:
        return settings.targets[0].alpha
    return sum(target.alpha * exposure.scored[target.name] for target in settings.targets) / scored


def scope_sentence(evaluation: Evaluation, settings: Settings) -> str:
    fitted = "the first half of the files" if evaluation.split is None else f"the time before {when(evaluation.split)}"
    hours = evaluation.assessment.exposure.unit_hours
    how = ", with retraining" if settings.training.enabled else ""
    amount = rounded(hours) if hours < 10 else f"{hours:,.0f}"
    return f"Fitted on {fitted}, and replayed the rest{how}: {amount} unit-hours of operation."


def alerts_sentence(assessment: Assessment) -> str:
    if not assessment.causes:
        return "Nobody would have been notified."
    years = assessment.exposure.unit_years or math.inf
    warnings, critical = (rounded(assessment.alerts(severity) / years) for severity in ("warning", "critical"))
    return (
        f"The on-call engineer would have had {counted(assessment.alerts(), 'alert')}, for "
        f"{counted(len(assessment.causes), 'cause')}. In a unit-year, that is {warnings} as warnings and {critical} as "
        f"critical. Unexplained by the log: {assessment.unexplained_alerts:,}."
    )


def fields_sentence(assessment: Assessment) -> str:
    fields = [f"{name} ({count:,})" for name, count in assessment.alerts_by_field]
    return f"The most alerts are for {listed(fields, most=6)}." if fields else ""


def entries_sentence(assessment: Assessment, settings: Settings) -> str:
    if not settings.maintenance.file:
        return "There is no maintenance log, so nothing explains an alert. Set maintenance.file to give one."
    if not assessment.outcomes:
        return "The maintenance log has no entry for these units in that time."
    missed = len(assessment.outcomes) - assessment.found
    sentence = f"Log entries: {assessment.found:,} found, {missed:,} missed."
    sentence += f" As many alerts at random would find {assessment.found_by_chance:.1f}."
    if assessment.found and not settings.maintenance.parts:
        sentence += " Any alert of the unit counts, whatever it is about, until you set maintenance.parts."
    return sentence


def diagnoses_sentence(assessment: Assessment, settings: Settings) -> str:
    count = f"Unexplained diagnoses: {len(assessment.false):,}"
    rates = assessment.false_rate()
    if rates is None:
        return f"{count}, but nothing was judged: the fit had too few records for verdicts, or none was scored."
    rate, least, most = map(rounded, rates)
    return (
        f"{count}, or {rate} in 1,000 unit-hours ({CONFIDENCE:.0%} interval {least} to {most}). "
        f"verdicts.false_per_1000_hours is {settings.verdicts.false_per_1000_hours:g}. Notices count here too."
    )


def flagged_sentence(assessment: Assessment, settings: Settings) -> str:
    share = assessment.exposure.flagged_share
    if share is None:
        return "No record was scored."
    alpha = common_alpha(assessment.exposure, settings)
    return f"Flagged: {share:.2%} of the records, faults included. Alpha is {alpha:.2%}."


def answers(assessment: Assessment, settings: Settings) -> list[str]:
    """All the sentences that sum it up."""
    others = (sentence(assessment, settings) for sentence in (entries_sentence, diagnoses_sentence, flagged_sentence))
    return list(filter(None, [alerts_sentence(assessment), fields_sentence(assessment), *others]))


def trade_rows(evaluation: Evaluation) -> list[list[str]]:
    """Under TRADE_HEADER."""
    rows = []
    for factor, other in evaluation.trade.items():
        counts = (other.alerts(), other.alerts("critical"), other.unexplained_alerts, other.found)
        rows.append([_FACTOR_NAMES[factor], *(f"{count:,}" for count in counts), f"{other.found_by_chance:.1f}"])
    return rows


def target_rows(evaluation: Evaluation, settings: Settings) -> list[list[str]]:
    """Under TARGET_HEADER."""
    exposure = evaluation.assessment.exposure
    rows = []
    for target in settings.targets:
        scored = exposure.scored[target.name]
        flagged = f"{exposure.flagged[target.name] / scored:.2%}" if scored else ""
        size = rounded_up(evaluation.sensitivity[target.name])
        rows.append([target.name, flagged, f"{target.alpha:.2%}", "none found" if size is None else rounded(size)])
    return rows


def _outcome_line(outcome: Outcome) -> str:
    entry = outcome.entry
    line = f"{entry.unit}, {when(entry.time)}{f' ({entry.note})' if entry.note else ''}: {lead(outcome)}."
    foretelling = outcome.warning or outcome.diagnosis
    return f"{line} {foretelling.summary}." if foretelling else line


def _alert_lines(assessment: Assessment) -> list[str]:
    alerts = sorted((alert, cause.unit) for cause in assessment.causes for alert in cause.alerts)
    return [f"{when(alert.time)}, {alert.severity}: {unit and f'{unit}: '}{alert.summary}." for alert, unit in alerts]


def _diagnosis_line(diagnosis: Diagnosis) -> str:
    return f"{diagnosis.unit}, {when(diagnosis.opened)}: {diagnosis.summary}."


def print_evaluation(evaluation: Evaluation, settings: Settings, changes: Changes | None) -> None:
    """What a round of tuning turns on comes last, and so stays on the screen."""
    assessment = evaluation.assessment
    console = terminal.stdout()

    def section(heading: str, lines: list[str]) -> None:
        console.print("", Text(terminal.printable(heading), "bold"), sep="\n", soft_wrap=True)
        for line in lines[:_MOST_LINES]:
            console.print(Text(f"  {terminal.printable(line)}"), soft_wrap=True)
        if lines[_MOST_LINES:]:
            console.print(f"  --json and --report list the other {counted(len(lines) - _MOST_LINES, 'line')} too.")

    console.print(scope_sentence(evaluation, settings), soft_wrap=True)
    section(flagged_sentence(assessment, settings), [])
    console.print(terminal.table(TARGET_HEADER, target_rows(evaluation, settings), numeric=(1, 2, 3)))
    console.print(SENSITIVITY_NOTE, soft_wrap=True)
    section(diagnoses_sentence(assessment, settings), list(map(_diagnosis_line, assessment.false)))
    section(alerts_sentence(assessment), _alert_lines(assessment))
    section(entries_sentence(assessment, settings), list(map(_outcome_line, assessment.outcomes)))
    section(f"What alerts.tolerance_factor would change. {fields_sentence(assessment)}".rstrip(), [])
    console.print(terminal.table(TRADE_HEADER, trade_rows(evaluation), numeric=range(1, len(TRADE_HEADER))))
    if changes:
        section("Since the last round", changes.sentences())
