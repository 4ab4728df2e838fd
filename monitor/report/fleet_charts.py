"""The charts about a whole fleet: an evaluation's timeline, and the share flagged against alpha."""

from collections import defaultdict
from collections.abc import Mapping
from textwrap import wrap

import numpy as np

from monitor.failures import guarded
from monitor.offline.assessment import Assessment
from monitor.report import charts
from monitor.report.charts import GREEN, GREY, INK, RED, Figure, text
from monitor.report.evaluation import lead
from monitor.text import A_YEAR

_QUIET_LANES = 12  # units with nothing to show get a lane until there are this many
_MOST_LANES = 500
_LANE_PIXELS = 32
_LONGEST_NAME = 20
_SPAN_STYLES = {"notice": (GREY, 2), "alert, ahead of an entry": (GREEN, 6), "alert, unexplained": (RED, 6)}


@guarded("chart", charts.no_figure)
def timeline(assessment: Assessment, start: float, before: float) -> Figure | None:
    """A lane for each unit, with its diagnoses and its entries in the log."""
    outcomes = assessment.outcomes
    units = assessment.exposure.lives
    end = max((last for _, last in units.values()), default=start)
    busy = {diagnosis.unit for diagnosis in assessment.diagnoses} | {outcome.entry.unit for outcome in outcomes}
    names = sorted(
        sorted(units, key=lambda unit: (unit not in busy, unit))[: np.clip(len(busy), _QUIET_LANES, _MOST_LANES)]
    )
    lanes = {name: lane for lane, name in enumerate(names)}

    def drawn(name: str, marks: list[tuple[str, float, float, str]], **style: object) -> Figure:
        """A mark is a unit, two times and some words."""
        trace: Figure = {"name": name, "seconds": [], "y": [], "hovertext": [], "hoverinfo": "x+text", **style}
        for unit, first, last, words in (mark for mark in marks if mark[0] in lanes):
            trace["seconds"] += [first, last, None]
            trace["y"] += [lanes[unit], lanes[unit], None]
            trace["hovertext"] += ["<br>".join(map(text, wrap(words, 50)))] * 3
        return trace

    windows = [(outcome.entry.unit, outcome.entry.time - before, outcome.entry.time, "") for outcome in outcomes]
    traces = [drawn("time in which a warning counts", windows, **charts.line("#e6eef8", 24))]
    unexplained = {cause.id for cause in assessment.unexplained}
    spans = defaultdict(list)
    for one in assessment.diagnoses:
        kind = (
            "notice"
            if not one.alerts
            else "alert, unexplained"
            if one.id in unexplained
            else "alert, ahead of an entry"
        )
        first = one.alerts[0].time if one.alerts else one.opened
        spans[kind].append((one.unit, first, end if one.closed is None else one.closed, one.summary))
    for kind, (colour, width) in _SPAN_STYLES.items():
        style = charts.line(colour, width) | {
            "mode": "lines+markers",
            "marker": {"size": width + 2, "symbol": "square"},
        }
        traces.append(drawn(kind, spans[kind], **style, opacity=0.7))
    for name, symbol, is_found in (("found", "diamond", True), ("missed", "diamond-open", False)):
        marks = [
            (outcome.entry.unit, outcome.entry.time, outcome.entry.time, f"{lead(outcome)}. {outcome.entry.note}")
            for outcome in outcomes
            if bool(outcome.warning) == is_found
        ]
        traces.append(
            drawn(f"entry, {name}", marks, mode="markers", marker={"symbol": symbol, "size": 12, "color": INK})
        )
    last = max([end, *(outcome.entry.time for outcome in outcomes)])
    labels = [text(name[:_LONGEST_NAME]) for name in names]
    lane_axis = charts.axis(tickvals=list(lanes.values()), ticktext=labels, range=[len(names) - 0.5, -0.5])
    return charts.figure(
        [trace for trace in traces if trace["y"]] or [{"seconds": [], "y": []}],
        _LANE_PIXELS * len(names) + 170,
        xaxis=charts.time_axis(start, last, last > A_YEAR),
        yaxis=lane_axis | {"zeroline": False},
        showlegend=True,
    )


@guarded("chart", charts.no_figure)
def flag_rates(alphas: np.ndarray, shares: Mapping[str, np.ndarray]) -> Figure | None:
    """``shares`` has, for each target, the share that each of the ``alphas`` flags."""
    if not shares:
        return None
    traces = [{"x": alphas.tolist(), "y": alphas.tolist(), "name": "as asked", **charts.line(GREY, 3, "dash")}]
    traces += [{"x": alphas.tolist(), "y": flagged.tolist(), "name": text(name)} for name, flagged in shares.items()]
    return charts.figure(
        traces,
        420,
        xaxis=charts.axis(type="log", tickformat=".1%", tickvals=alphas.tolist(), title={"text": "Alpha"}),
        yaxis=charts.axis(type="log", tickformat=".1%", title={"text": "Flagged"}),
    )
