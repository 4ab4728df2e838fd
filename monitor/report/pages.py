"""The status page, a unit's page and the self-contained report."""

from collections.abc import Iterable
from typing import Any
from urllib.parse import urlencode

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from monitor.engine import Engine
from monitor.report.content import Fleet, sentence, unit_traces, when
from monitor.report.flag_rates import ALPHAS, FlagRates

_ROWS_ON_STATUS_PAGE = 500
_UNITS_PLOTTED_IN_REPORT = 20

_TEMPLATES = Environment(
    loader=PackageLoader("monitor.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)
_TEMPLATES.globals.update(sentence=sentence, when=when)


def _sections(fleet: Fleet, unit: str, traces: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    from monitor.report import plots

    sections = []
    for entry in (entry for entry in fleet.entries if entry.unit == unit):
        points, cycles = traces.get(entry.target, ()), fleet.cycles(entry.target, unit)
        sections.append(
            {
                "entry": entry,
                "points": len(points),
                "band": plots.band(np.asarray(points)) if len(points) else None,
                "history": plots.history(cycles, fleet.cycles(entry.target)) if len(cycles) else None,
            }
        )
    return sections


def status_page(fleet: Fleet) -> str:
    shown = fleet.entries[:_ROWS_ON_STATUS_PAGE]
    links = {entry.unit: "?" + urlencode({"unit": entry.unit}) for entry in shown}
    return _TEMPLATES.get_template("status.html").render(fleet=fleet, shown=shown, links=links)


def unit_page(fleet: Fleet, unit: str, traces: dict[str, np.ndarray]) -> tuple[str, bool]:
    """The page, and whether the unit is known."""
    sections = _sections(fleet, unit, traces)
    return _TEMPLATES.get_template("unit.html").render(fleet=fleet, unit=unit, sections=sections), bool(sections)


def report(fleet: Fleet, engines: Iterable[Engine], rates: FlagRates) -> str:
    from monitor.report import plots

    worst = list(dict.fromkeys(entry.unit for entry in fleet.entries))[:_UNITS_PLOTTED_IN_REPORT]
    return _TEMPLATES.get_template("report.html").render(
        fleet=fleet,
        shown=fleet.entries,
        links={unit: f"#unit-{number}" for number, unit in enumerate(worst)},
        units={unit: _sections(fleet, unit, unit_traces(engines, unit)) for unit in worst},
        rates={target: plots.flag_rates(ALPHAS, shares) for target, shares in rates.shares().items()},
    )
