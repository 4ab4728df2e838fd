"""The status page, a unit's page and the self-contained reports."""

from collections.abc import Sequence
from urllib.parse import urlencode

from jinja2 import Environment, PackageLoader, StrictUndefined

from monitor.alerts.publishing import alerts_among
from monitor.diagnose.diagnosis import worst_first
from monitor.diagnose.listing import list_verdicts
from monitor.engine.step import Engine
from monitor.offline.evaluation import Evaluation
from monitor.offline.replay import Replay
from monitor.report import evaluation, plots
from monitor.report.content import Fleet, sentence
from monitor.report.flag_rates import ALPHAS, FlagRates
from monitor.report.lanes import lanes
from monitor.report.overview import MAP_KEY, SYMBOLS, overview
from monitor.report.stories import Traces, stories, unit_traces
from monitor.text import signed, when

_BASES = {"own": "It has changed from its own past", "fleet": "It differs from the rest of the fleet"}

# More than this nobody reads, and a browser is slow to lay out.
_ROWS_ON_STATUS_PAGE = 50
_ROWS_IN_REPORT = 500
_STORIES_IN_REPORT = 20

_TEMPLATES = Environment(
    loader=PackageLoader("monitor.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)
_TEMPLATES.globals.update(sentence=sentence, BASES=_BASES, MAP_KEY=MAP_KEY, SYMBOLS=SYMBOLS)
_TEMPLATES.filters.update(when=when, signed=signed, count_of="{:,}".format, percent="{:.1%}".format)


def status_page(fleet: Fleet) -> str:
    return _TEMPLATES.get_template("status.html").render(
        fleet=fleet,
        overview=overview(fleet, _ROWS_ON_STATUS_PAGE),
        link=lambda unit: "?" + urlencode({"unit": unit}),
    )


def unit_page(fleet: Fleet, unit: str, traces: Traces) -> tuple[str, bool]:
    """The page, and whether the unit is known."""
    story = next(iter(stories(fleet, {unit: traces}, plot_every_target=True)), None)
    page = _TEMPLATES.get_template("unit.html").render(
        fleet=fleet, unit=unit, story=story, entries=fleet.log.of(unit, ())
    )
    return page, story is not None


def report(fleet: Fleet, engines: Sequence[Engine], rates: FlagRates) -> str:
    whole = overview(fleet, _ROWS_IN_REPORT)
    diagnosed = [diagnosis.unit for diagnosis in (*whole.diagnoses, *fleet.closed) if not diagnosis.is_incident]
    candidates = [*diagnosed, *(entry.unit for entry in whole.watched), *whole.map]
    told = list(dict.fromkeys(candidates))[:_STORIES_IN_REPORT]
    anchors = {unit: f"#unit-{number}" for number, unit in enumerate(told)}
    return _TEMPLATES.get_template("report.html").render(
        fleet=fleet,
        overview=whole,
        link=anchors.get,
        closed=fleet.closed,
        verdicts=[verdict for view in fleet.views for verdict in list_verdicts(view.findings, view.snapshots)],
        stories=stories(fleet, {unit: unit_traces(engines, unit) for unit in told}, plot_every_target=False),
        rates=[own for target, shares in rates.shares().items() for own in plots.flag_rates(target, ALPHAS, shares)],
    )


def evaluation_report(result: Evaluation, fleet: Fleet, replay: Replay) -> str:
    settings = fleet.settings
    assessment = result.assessment
    told = list(dict.fromkeys(diagnosis.unit for diagnosis in worst_first(assessment.diagnoses)))[:_STORIES_IN_REPORT]
    anchors = {unit: f"#unit-{number}" for number, unit in enumerate(told)}
    units = {name for own in replay.engine.groups.values() for name in own.names}
    alerts = alerts_among(replay.events)
    sentences = (evaluation.entries_sentence, evaluation.false_sentence, evaluation.flagged_sentence)
    return _TEMPLATES.get_template("evaluation.html").render(
        scope=evaluation.scope_sentence(result),
        answers=[evaluation.alerts_sentence(alerts), *(sentence(assessment, settings) for sentence in sentences)],
        alerts=alerts,
        assessment=assessment,
        lanes=lanes(assessment, units, result.split or 0.0, replay.last_time(), settings.maintenance.before),
        false_name="False" if settings.maintenance.file else "Unexplained",
        lead=evaluation.lead,
        targets=evaluation.target_rows(result, settings),
        sensitivity_note=evaluation.SENSITIVITY_NOTE,
        link=anchors.get,
        stories=stories(fleet, {unit: unit_traces([replay.engine], unit) for unit in told}, plot_every_target=False),
    )
