"""Draws Evidence as panels over one time axis, so that they zoom together."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from monitor.alerts.severity import tolerance_of
from monitor.engine.traces import lots
from monitor.failures import guarded
from monitor.ingest.modes import shown_mode
from monitor.report import charts
from monitor.report.charts import BLUE, GREEN, GREY, INK, ORANGE, RED, Figure, dots, line, over_time, text
from monitor.report.evidence import SAMPLE, Evidence
from monitor.settings import Settings
from monitor.text import A_YEAR, counted

_PANEL_PIXELS = 210
_GAP_PIXELS = 44  # above each panel, for its title
_MEDIANS = 60  # points of a line through the errors, within the window
_FEWEST_IN_MEDIAN = 5
_GAP_STEPS = 6  # times the usual step between two of those
_DOTS_IN_A_PERIOD = 5  # with more, a diagnosis does without the periods, which are merged as they grow old
_OUTSIDE_SHARE = 0.2  # of the dots within the window, for each side of it
_BULK = (0.005, 0.995)  # the quantiles that an axis must hold; a glitch beyond them would flatten all the rest
_MOST_OF_PEERS = (0.03, 0.97)
_BAND = {"mode": "lines", "line": {"width": 0}, "hoverinfo": "skip"}


@dataclass
class _Panel:
    title: str
    traces: list[Figure] = field(default_factory=list)
    held: list[np.ndarray] = field(default_factory=list)  # values that its axis must hold at first


@guarded("chart", charts.no_figure)
def evidence_chart(evidence: Evidence, settings: Settings, most_dots: int) -> Figure | None:
    """None if nothing is known of the field. ``most_dots`` is for one unit, within the window."""
    if not (len(evidence.samples) or len(evidence.periods)):
        return None
    drawing = _Drawing(evidence, settings, most_dots)
    panels = list(filter(None, [drawing.readings(), drawing.peers(), drawing.errors(), drawing.periods()]))
    return _stacked(panels, evidence) if panels else None


class _Drawing:
    """Each public method gives a panel, or None if that would be empty."""

    def __init__(self, evidence: Evidence, settings: Settings, most_dots: int) -> None:
        self._evidence = evidence
        self._field = settings.field(evidence.field)
        self._tolerance_factor = settings.alerts.tolerance_factor
        self._most_dots = most_dots
        self._first, self._last = evidence.window
        self._samples = self._thinned(evidence.samples, most_dots)
        measure = self._field.measure
        self._name = text(f"{evidence.field} ({measure})" if measure else evidence.field)
        self._unit = text(evidence.unit) or "the typical unit"
        limit = self._field.limit
        self._limits = [value for value in (limit.above, limit.below) if value is not None] if limit else []

    def _parts(self, samples: np.ndarray, most: int) -> list[tuple[np.ndarray, int]]:
        """Before, within and after the window, each with its allowance."""
        ends = samples["time"].searchsorted(self._first), samples["time"].searchsorted(self._last, "right")
        outside = max(int(_OUTSIDE_SHARE * most), 1)
        return list(zip(np.split(samples, ends), (outside, most, outside), strict=True))

    def _within(self, samples: np.ndarray) -> np.ndarray:
        return samples[(samples["time"] >= self._first) & (samples["time"] <= self._last)]

    def _thinned(self, samples: np.ndarray, most: int) -> np.ndarray:
        """By their lots, so that the peers keep the same moments."""
        parts = self._parts(samples, most)
        return np.concatenate([part[np.sort(np.argsort(lots(part["time"].copy()))[:kept])] for part, kept in parts])

    def _medians(self, samples: np.ndarray) -> np.ndarray:
        """SAMPLEs that each stand for some neighbours. One of NaN breaks their line where little was scored."""
        rows = [np.zeros((0, len(SAMPLE.names or ())))]
        for part, most in self._parts(samples[~np.isnan(samples["error"])], _MEDIANS):
            if count := min(len(part) // _FEWEST_IN_MEDIAN, most):
                groups = np.array_split(part.view(float).reshape(len(part), -1), count)
                rows.append(_with_breaks(np.array([np.median(group, axis=0) for group in groups])))
        return np.concatenate(rows).view(SAMPLE)[:, 0]

    def _dots(self, samples: np.ndarray, column: str, **style: Any) -> Figure:
        samples = samples[~np.isnan(samples[column])]
        values = samples[column]
        if self._field.text:
            values = np.array([text(shown_mode(code)) for code in values.tolist()], object)
        return over_time(samples["time"], values, **style)

    def readings(self) -> _Panel | None:
        samples = self._samples
        if not len(samples):
            return None
        going_by = self._evidence.going_by
        should = f"should have read, going by {text(going_by)}" if going_by else "should have read"
        panel = _Panel(f"{self._name} of {self._unit}")
        if self._evidence.stretch is None:
            scored = samples[samples["upper"] > samples["lower"]]
            panel.traces += _band(scored["time"], scored["lower"], scored["upper"], "interval", "#1f5fa822")
        panel.traces.append(self._dots(samples, "expected", name=should, **dots(ORANGE, 4)))
        panel.traces.append(self._dots(samples, "reading", name="read", **dots(BLUE, 4)))
        for limit in self._limits:
            ends = samples["time"][[0, -1]]
            panel.traces.append(over_time(ends, np.full(2, limit), name=f"limit, {limit:g}", **line(RED, 1.5, "dash")))
        if not self._field.text:
            within = self._within(samples)
            panel.held = [_bulk(within["reading"]), _bulk(within["expected"]), np.array(self._limits)]
        return panel

    def peers(self) -> _Panel | None:
        evidence = self._evidence
        peers = {name: samples for name, samples in evidence.peers.items() if len(samples)}
        if not peers:
            return None
        panel = _Panel(f"Beside {counted(len(peers), 'other unit')}" if evidence.unit else "Unit by unit")
        most = min(2 * self._most_dots // len(peers), self._most_dots)
        shown = [self._thinned(samples, most) for samples in peers.values()]
        for place, (name, samples) in enumerate(zip(peers, shown, strict=True)):
            panel.traces.append(self._dots(samples, "reading", **self._as_peer(name, place), **self._peer_dots))
        if evidence.unit:
            panel.traces.append(
                self._dots(self._samples, "reading", name=self._unit, **dots(BLUE, 4), showlegend=False)
            )
        if not self._field.text:
            # One peer that has stopped must not flatten all the others.
            others = _bulk(self._within(np.concatenate(shown))["reading"], _MOST_OF_PEERS)
            panel.held = [others, _bulk(self._within(self._samples)["reading"])]
        return panel

    @property
    def _peer_dots(self) -> Figure:
        return dots(GREY if self._evidence.unit else None, 3.5)

    def _as_peer(self, name: str, place: int) -> Figure:
        """The peers of a unit share one entry of the legend."""
        if not self._evidence.unit:
            return {"name": text(name)}
        hover = {"hovertext": text(name), "hoverinfo": "x+y+text"}
        return {"name": "other units", "legendgroup": "peers", "showlegend": place == 0, **hover}

    def errors(self) -> _Panel | None:
        if self._field.text or np.isnan(self._samples["error"]).all():
            return None
        panel = _Panel("The error: what it read, less what it should have")
        medians = self._medians(self._evidence.samples)
        self._add_tolerance(panel, medians)
        panel.traces.append(
            self._dots(self._samples, "error", name="error", **dots("#1f5fa855", 3.5), showlegend=False)
        )
        for name, samples in self._evidence.peers.items():
            others = self._medians(samples)
            style = self._as_peer(name, place=1) | line(GREY, 1) | {"showlegend": False}
            panel.traces.append(over_time(others["time"], others["error"], **style))
        panel.traces.append(over_time(medians["time"], medians["error"], name="median error", **line(BLUE, 2.5)))
        for limit in self._limits:
            style = line(RED, 1.5, "dash") | {"name": "error at the limit", "showlegend": False}
            panel.traces.append(over_time(medians["time"], limit - medians["expected"], **style))
        panel.held += [_bulk(self._within(self._samples)["error"]), self._within(medians)["error"], np.zeros(1)]
        return panel

    def _add_tolerance(self, panel: _Panel, medians: np.ndarray) -> None:
        """A side that never alerts gets no line."""
        scored = self._samples[~np.isnan(self._samples["error"])]
        places = np.concatenate([scored[:1], medians[~np.isnan(medians["error"])], scored[-1:]])
        is_named = False
        for side in (1, -1):
            sizes = [tolerance_of(self._field, side, should, self._evidence.tolerance) for should in places["expected"]]
            factor = side * self._tolerance_factor
            if np.isfinite(sizes).all():
                style = line(RED, 1.2, "dot") | {"name": "tolerance", "legendgroup": "tolerance"}
                panel.traces.append(
                    over_time(places["time"], factor * np.array(sizes), **style, showlegend=not is_named)
                )
                panel.held.append(factor * np.median(sizes, keepdims=True))
                is_named = True

    def periods(self) -> _Panel | None:
        periods = self._evidence.periods
        within = self._within(periods)
        tells_more = _DOTS_IN_A_PERIOD * len(within) >= len(self._within(self._evidence.samples))
        if not len(periods) or (self._evidence.stretch and not tells_more):
            return None
        limited = periods[periods["upper"] > periods["lower"]]
        panel = _Panel("Each period's mean error, from the fleet's normal")
        panel.traces += _band(limited["time"], limited["lower"], limited["upper"], "healthy periods", "#08744322")
        style = {"mode": "lines+markers", "line": {"color": INK, "width": 1, "shape": "hv"}, "marker": {"size": 4}}
        panel.traces.append(over_time(periods["time"], periods["error"], name="period", showlegend=False, **style))
        # A very short period has limits so wide that they would flatten all the rest.
        usual = np.median([limited["lower"], limited["upper"]], axis=1) if len(limited) else np.zeros(1)
        panel.held = [within["error"], usual]
        return panel


def _with_breaks(medians: np.ndarray) -> np.ndarray:
    """(median, column), where the first column is the time."""
    steps = np.diff(medians[:, 0])
    gaps = np.flatnonzero(steps > _GAP_STEPS * steps.mean()) if len(steps) else steps.astype(int)
    breaks = np.full((len(gaps), medians.shape[1]), np.nan)
    breaks[:, 0] = medians[gaps, 0]
    return np.insert(medians, gaps + 1, breaks, axis=0)


def _band(time: np.ndarray, lower: np.ndarray, upper: np.ndarray, name: str, colour: str) -> list[Figure]:
    return [
        over_time(time, lower, **_BAND, legendgroup=name, showlegend=False),
        over_time(time, upper, **_BAND, legendgroup=name, name=name, fill="tonexty", fillcolor=colour),
    ]


def _bulk(values: np.ndarray, quantiles: tuple[float, float] = _BULK) -> np.ndarray:
    known = values[np.isfinite(values)]
    return np.quantile(known, quantiles) if len(known) else known


def _range(held: list[np.ndarray]) -> list[float] | None:
    """None leaves it to the library."""
    values = np.concatenate([np.zeros(0), *held])
    values = values[np.isfinite(values)]
    if not len(values):
        return None
    room = 0.08 * (np.ptp(values) or abs(values[0]) or 1)
    return [float(values.min() - room), float(values.max() + room)]


def _stacked(panels: list[_Panel], evidence: Evidence) -> Figure:
    first, last = evidence.window
    is_dated = last > A_YEAR
    pixels = len(panels) * (_PANEL_PIXELS + _GAP_PIXELS) - _GAP_PIXELS
    axes = {}
    traces = []
    titles = []
    for place, panel in enumerate(panels):
        number = str(place + 1) if place else ""
        top = 1 - place * (_PANEL_PIXELS + _GAP_PIXELS) / pixels
        domain = [max(top - _PANEL_PIXELS / pixels, 0), top]
        axes[f"yaxis{number}"] = charts.axis(domain=domain, range=_range(panel.held), anchor="x")
        traces += [trace | {"yaxis": f"y{number}"} for trace in panel.traces]
        titles.append(_label(f"<b>{panel.title}</b>", xref="paper", x=0, y=top, yanchor="bottom"))
    shapes, labels = _marks(evidence, is_dated)
    time_axis = charts.time_axis(first, last, is_dated, anchor=f"y{number}")
    return charts.figure(traces, pixels + 130, xaxis=time_axis, shapes=shapes, annotations=titles + labels, **axes)


def _label(words: str, **place: Any) -> Figure:
    return {"text": words, "showarrow": False, "xanchor": "left", "yref": "paper"} | place


def _marks(evidence: Evidence, is_dated: bool) -> tuple[list[Figure], list[Figure]]:
    """The shapes that cross all panels, and their labels."""
    shapes = []
    labels = []

    def across(start: float, end: float, **style: Any) -> None:
        places = {"x0": charts.moment(start, is_dated), "x1": charts.moment(end, is_dated)}
        shapes.append({"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "layer": "below", **places, **style})

    def labelled(time: float, words: str, colour: str, row: int, **more: Any) -> None:
        style = {"font": {"color": colour}, "bgcolor": "#ffffffcc", "yanchor": "top", "yshift": -17 * row}
        labels.append(_label(words, x=charts.moment(time, is_dated), y=1, **style, **more))

    if evidence.stretch:
        across(*evidence.stretch, fillcolor="#c628280f", line={"width": 0})
        labelled(evidence.stretch[0], evidence.stretch_name, INK, 0, xanchor="right")
    for time, severity, _ in evidence.alerts:
        across(time, time, line={"color": RED, "width": 1})
        labelled(time, severity, RED, severity == "critical")
    for entry in evidence.entries:
        legend = {"name": "maintenance", "legendgroup": "maintenance", "showlegend": entry is evidence.entries[0]}
        across(entry.time, entry.end, fillcolor="#08744322", line={"color": GREEN, "width": 1.5}, **legend)
        labelled(entry.time, "◆", GREEN, 2, xanchor="center", hovertext=text(f"{entry.unit}: {entry.note}"))
    return shapes, labels
