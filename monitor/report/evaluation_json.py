"""`monitor evaluate --json`. docs/guide.md describes its keys."""

from collections.abc import Sequence
from typing import Any

from monitor.diagnose.diagnosis import Diagnosis
from monitor.ingest.times import iso
from monitor.offline.assessment import Assessment, Outcome
from monitor.offline.evaluation import Evaluation
from monitor.report.evaluation import common_alpha, rounded_up
from monitor.settings import Settings


def evaluation_json(evaluation: Evaluation, settings: Settings, incidents: Sequence[Diagnosis]) -> dict[str, Any]:
    assessment = evaluation.assessment
    exposure = assessment.exposure
    false = {diagnosis.id for diagnosis in assessment.false}
    rates = dict(zip(("rate", "low", "high"), assessment.false_rate() or [None] * 3, strict=True))
    counts = {severity: assessment.alerts(severity) for severity in ("warning", "critical")}
    counts["unexplained"] = assessment.unexplained_alerts
    years = exposure.unit_years
    return {
        "split": None if evaluation.split is None else iso(evaluation.split),
        "unit_hours": round(exposure.unit_hours, 3),
        "unit_years": round(years, 6),
        "alerts_per_unit_year": {name: count / years if years else None for name, count in counts.items()},
        "flagged": exposure.flagged_share,
        "alpha": round(common_alpha(exposure, settings), 10),
        "false_diagnoses": len(assessment.false),
        "false_per_1000_hours": rates | {"setting": settings.verdicts.false_per_1000_hours},
        "diagnoses": [one.as_json(incidents) | {"explained": one.id not in false} for one in assessment.diagnoses],
        "entries": list(map(_entry, assessment.outcomes)),
        "trade": [{"tolerance_factor": factor} | _score(other) for factor, other in evaluation.trade.items()],
        "fields": [{"field": name, "alerts": count} for name, count in assessment.alerts_by_field],
        "sensitivity": [{"target": name, "offset": rounded_up(size)} for name, size in evaluation.sensitivity.items()],
    }


def _score(assessment: Assessment) -> dict[str, Any]:
    return {
        "alerts": assessment.alerts(),
        "critical": assessment.alerts("critical"),
        "unexplained": assessment.unexplained_alerts,
        "found": assessment.found,
        "found_by_chance": round(assessment.found_by_chance, 3),
    }


def _entry(outcome: Outcome) -> dict[str, Any]:
    return {
        "unit": outcome.entry.unit,
        "time": iso(outcome.entry.time),
        "note": outcome.entry.note,
        "found": outcome.diagnosis is not None,
        "lead_hours": None if outcome.lead_hours is None else round(outcome.lead_hours, 3),
        "summary": outcome.diagnosis.summary if outcome.diagnosis else None,
        "alert": outcome.warning.id if outcome.warning else None,
        "alert_lead_hours": None if outcome.warning_hours is None else round(outcome.warning_hours, 3),
    }
