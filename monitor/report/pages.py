"""The daemon's pages. reports.py puts many of the same into one file."""

from typing import Any
from urllib.parse import urlencode

from jinja2 import Environment, PackageLoader, StrictUndefined

from monitor.alerts.answers import LONGEST_NOTE
from monitor.diagnose.diagnosis import Diagnosis
from monitor.report import charts, evidence
from monitor.report.content import Fleet, sentence
from monitor.report.evidence import Evidence
from monitor.report.evidence_chart import evidence_chart
from monitor.report.overview import MAP_KEY, SYMBOLS, overview
from monitor.report.unit_story import Story, story_of
from monitor.report.work_list import work_list
from monitor.text import counted, listed, rounded, signed, when

MOST_DOTS = 1000  # of one unit in a chart

_BASES = {"own": "It has changed from its own past", "fleet": "It differs from the rest of the fleet"}
_ROWS = 50  # of each list: more than this nobody reads, and the filter finds the rest

_TEMPLATES = Environment(
    loader=PackageLoader("monitor.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)
_TEMPLATES.globals.update(sentence=sentence, BASES=_BASES, MAP_KEY=MAP_KEY, SYMBOLS=SYMBOLS, LONGEST_NOTE=LONGEST_NOTE)
_TEMPLATES.filters.update(when=when, signed=signed, rounded=rounded, counted=counted, listed=listed)
_TEMPLATES.filters.update(count_of="{:,}".format, percent="{:.1%}".format, embedded=charts.embedded)


def render(template: str, **values: Any) -> str:
    """Each needs ``link``, which takes ``id``, ``entry``, or ``unit`` and ``field``, and gives an address or None."""
    return _TEMPLATES.get_template(template).render({"may_answer": False} | values)


def charts_of(fleet: Fleet, shown: list[Evidence], most_dots: int = MOST_DOTS) -> list[charts.Figure]:
    return list(filter(None, (evidence_chart(one, fleet.settings, most_dots) for one in shown)))


def diagnosis_content(fleet: Fleet, diagnosis: Diagnosis, most_dots: int = MOST_DOTS) -> dict[str, Any]:
    """The arguments of the macro `diagnosis`."""
    shown = evidence.of_diagnosis(fleet, diagnosis)
    meanwhile = [incident for incident in fleet.incidents if incident.id != diagnosis.id and diagnosis.meets(incident)]
    figures = charts_of(fleet, shown, most_dots)
    return {"diagnosis": diagnosis, "incidents": meanwhile, "figures": figures, "entries": shown[0].entries}


def unit_content(fleet: Fleet, story: Story, field: str | None = None, most_dots: int = MOST_DOTS) -> dict[str, Any]:
    """The arguments of the macro `unit`."""
    name = field if field in fleet.settings.fields else story.leading_field
    return {"story": story, "figures": charts_of(fleet, [evidence.of_field(fleet, story.unit, name)], most_dots)}


def _link(**query: str) -> str:
    """It is relative, so that a proxy may serve the pages under any path."""
    return "./?" + urlencode(query)


def first_page(fleet: Fleet, words: str = "", may_answer: bool = False) -> str:
    lists = {"work": work_list(fleet, _ROWS, words), "overview": overview(fleet, _ROWS, words)}
    return render("first.html", fleet=fleet, link=_link, words=words, may_answer=may_answer, **lists)


def diagnosis_page(fleet: Fleet, diagnosis_id: str, may_answer: bool = False) -> str | None:
    """Of a diagnosis or an incident. None if there is no such."""
    diagnosis = fleet.by_id.get(diagnosis_id)
    if diagnosis is None:
        return None
    content = diagnosis_content(fleet, diagnosis)
    return render("diagnosis.html", fleet=fleet, link=_link, may_answer=may_answer, content=content)


def unit_page(fleet: Fleet, unit: str, field: str | None = None) -> str | None:
    """None if there is no such unit."""
    story = story_of(fleet, unit)
    return render("unit.html", fleet=fleet, link=_link, content=unit_content(fleet, story, field)) if story else None


def missing_page(fleet: Fleet, what: str) -> str:
    return render("missing.html", fleet=fleet, link=_link, what=what)
