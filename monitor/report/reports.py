"""The reports. Each is one file that opens offline, and holds a page for each diagnosis behind its first."""

from collections.abc import Sequence
from typing import Any

from markupsafe import Markup

from monitor.diagnose.diagnosis import Diagnosis, worst_first
from monitor.diagnose.listing import list_verdicts
from monitor.offline.assessment import Outcome
from monitor.offline.evaluation import Evaluation
from monitor.report import charts, evaluation, evidence, fleet_charts
from monitor.report.content import Fleet
from monitor.report.flag_rates import ALPHAS, FlagRates
from monitor.report.overview import overview
from monitor.report.pages import MOST_DOTS, charts_of, diagnosis_content, render, unit_content
from monitor.report.period_summary import OUTCOMES, Summary, outcome
from monitor.report.rounds import Changes
from monitor.report.unit_story import story_of
from monitor.report.work_list import work_list

_ROWS = 500  # of each list; a browser is slow to lay out more
_UNIT_PAGES = 20
_MOST_CHARTED = 300  # of the diagnoses, and of the missed entries
_DOTS = 25_000  # of the units in question in all charts together, which keeps a report to about 10 MB
_FEWEST_DOTS = 60


def _report(
    template: str,
    fleet: Fleet,
    diagnoses: Sequence[Diagnosis],
    units: Sequence[str] = (),
    missed: Sequence[Outcome] = (),
    **values: Any,
) -> str:
    """With a page for each of the ``diagnoses``, the ``units`` and the ``missed`` entries."""
    charted = worst_first(diagnoses)[:_MOST_CHARTED]
    missed = missed[:_MOST_CHARTED]
    stories = list(filter(None, (story_of(fleet, name) for name in units)))
    count = len(charted) + len(stories) + evidence.FIELDS_OF_AN_ENTRY * len(missed)
    dots = min(max(_DOTS // max(count, 1), _FEWEST_DOTS), MOST_DOTS)
    anchors: dict[tuple[str, object], str] = {("id", diagnosis.id): diagnosis.id for diagnosis in charted}
    anchors |= {("unit", story.unit.name): f"unit-{number}" for number, story in enumerate(stories)}
    anchors |= {("entry", one.entry): f"entry-{number}" for number, one in enumerate(missed)}

    def link(**query: object) -> str | None:
        anchor = anchors.get(next(iter(query.items()))) if len(query) == 1 else None
        return anchor and f"#{anchor}"

    def entry_content(missed: Outcome) -> dict[str, Any]:
        unit = next(unit for unit in fleet.units if unit.name == missed.entry.unit)
        return {"outcome": missed, "figures": charts_of(fleet, evidence.of_entry(fleet, unit, missed.entry), dots)}

    return render(
        template,
        fleet=fleet,
        link=link,
        script=Markup(charts.script().replace("</script", "<\\/script")),
        uncharted=len(diagnoses) - len(charted),
        diagnosis_pages=[diagnosis_content(fleet, diagnosis, dots) for diagnosis in charted],
        unit_pages=[unit_content(fleet, story, most_dots=dots) for story in stories],
        entry_pages=list(map(entry_content, missed)),
        **values,
    )


def score_report(fleet: Fleet, rates: FlagRates | None) -> str:
    """Of `score` and `backtest`."""
    whole = overview(fleet, _ROWS)
    units = [*(entry.unit for entry in fleet.watched), *whole.map]
    return _report(
        "score_report.html",
        fleet,
        list(fleet.by_id.values()),
        list(dict.fromkeys(units))[:_UNIT_PAGES],
        work=work_list(fleet, _ROWS),
        overview=whole,
        verdicts=[verdict for view in fleet.views for verdict in list_verdicts(view.cases, view.snapshots)],
        rates=rates and fleet_charts.flag_rates(ALPHAS, rates.shares()),
    )


def evaluation_report(result: Evaluation, fleet: Fleet, changes: Changes | None) -> str:
    settings = fleet.settings
    assessment = result.assessment
    return _report(
        "evaluation_report.html",
        fleet,
        list(fleet.by_id.values()),
        missed=[one for one in assessment.outcomes if one.warning is None],
        scope=evaluation.scope_sentence(result, settings),
        answers=evaluation.answers(assessment, settings),
        changes=changes.sentences() if changes else [],
        assessment=assessment,
        timeline=fleet_charts.timeline(assessment, result.split or 0.0, settings.maintenance.before),
        lead=evaluation.lead,
        trade=(evaluation.TRADE_HEADER, evaluation.trade_rows(result)),
        targets=(evaluation.TARGET_HEADER, evaluation.target_rows(result, settings)),
        sensitivity_note=evaluation.SENSITIVITY_NOTE,
    )


def period_report(fleet: Fleet, summary: Summary) -> str:
    """Of `monitor report`."""
    diagnoses = {diagnosis.id: diagnosis for diagnosis in (*summary.causes, *summary.still_open)}
    values = {"summary": summary, "outcome": outcome, "OUTCOMES": OUTCOMES, "work": work_list(fleet, _ROWS)}
    return _report("period_report.html", fleet, list(diagnoses.values()), (), (), **values)
