"""Up to format 3, a unit had one open diagnosis, which a later fault superseded. Now each fault keeps its own."""

from typing import Any

from monitor.diagnose.diagnosis import new_id

Plain = dict[str, Any]


def case(old: Plain) -> Plain:
    """A superseded diagnosis whose verdicts are still open is open again."""
    verdicts = old.get("verdicts", [])
    superseded = {verdict.get("superseded") for verdict in verdicts}
    past = []
    diagnoses = []
    for stored in old.get("past", []):
        if stored.get("cause") == "superseded" and stored["opened"] in superseded:
            diagnoses.append(_diagnosis(stored | {"closed": None, "cause": None}, verdicts))
        else:
            past.append(_diagnosis(stored, old.get("past_verdicts", [])))
    ids = {diagnosis["opened"]: diagnosis["id"] for diagnosis in diagnoses}
    if old.get("diagnosis"):
        diagnoses.append(_diagnosis(old["diagnosis"], verdicts))
        ids[None] = diagnoses[-1]["id"]
    # One whose diagnosis is no longer stored gets a new one at the next look.
    verdicts = [verdict | {"diagnosis": ids.get(verdict.get("superseded"), "")} for verdict in verdicts]
    return old | {"verdicts": verdicts, "diagnoses": diagnoses, "past": past}


def _diagnosis(old: Plain, verdicts: list[Plain]) -> Plain:
    """A change from the unit's own past has paged already, and must not again."""
    target = old["targets"][0]
    verdict = next((verdict for verdict in reversed(verdicts) if verdict["target"] == target), {})
    reason = old.get("reasons", {}).get(target, verdict.get("reason"))
    worst = {"field": target, "fault": reason}
    if reason not in ("noisy", "stuck", "outside"):
        worst = {"field": target, "fault": "offset", "offset": verdict.get("deviation")}
    return old | {
        "id": new_id(old["group"], old["unit"], old["opened"], target, old["basis"]),
        "since": min(old.get("first_since") or old["since"], old["opened"]),
        "worst": None if old["suspects"] else worst,
        "severity": "warning" if old["basis"] == "own" else "notice",
    }
