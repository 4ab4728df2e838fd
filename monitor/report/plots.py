"""The pages' charts. Each function gives a list of them, which is empty if it fails."""

from collections.abc import Sequence

import numpy as np

from monitor.diagnose.diagnosis import Comparison, Diagnosis
from monitor.failures import guarded
from monitor.report.charts import Chart, round_values, span
from monitor.text import counted, when

_TIME_LABELS = 3  # as many as fit across a phone
_BULK = (0.02, 0.98)  # the quantiles that an axis must hold; a glitch beyond them would flatten all the rest
_PEER_BINS = 40


def _no_charts(*_: object) -> list[Chart]:
    return []


@guarded("chart", _no_charts)
def readings(field: str, points: np.ndarray, since: float | None) -> list[Chart]:
    """A target's readings in their intervals, and their errors. ``points`` are POINTs in time order."""
    at = np.arange(len(points))
    flagged = (points["observed"] < points["lower"]) | (points["observed"] > points["upper"])
    charts = []
    for title, base in ((field, 0.0), (f"{field}, less what it should have read", points["expected"])):
        observed = points["observed"] - base
        lower = points["lower"] - base
        upper = points["upper"] - base
        ends = [np.quantile(own, _BULK) for own in (observed, lower, upper)]
        chart = _over_time(title, points["time"], span(*ends), since)
        chart.band("range", at, lower, upper, "healthy range")
        chart.line("expected", at, points["expected"] - base, "should have read")
        chart.dots("reading", at[~flagged], observed[~flagged], "read")
        chart.dots("flagged", at[flagged], observed[flagged], "read, outside the range")
        charts.append(chart)
    return charts


@guarded("chart", _no_charts)
def comparison(field: str, records: Comparison, since: float) -> list[Chart]:
    """The same for a suspect that has no intervals of its own, from the records behind its diagnosis."""
    at = np.arange(len(records.time))
    charts = []
    for title, base in ((field, 0.0), (f"{field}, less what it should have read", np.array(records.expected))):
        read = np.array(records.read) - base
        expected = np.array(records.expected) - base
        chart = _over_time(title, np.array(records.time), span(read, expected), since)
        chart.line("expected", at, expected, "should have read")
        chart.dots("flagged", at, read, "read")
        charts.append(chart)
    return charts


@guarded("chart", _no_charts)
def trend(field: str, periods: np.ndarray, diagnoses: Sequence[Diagnosis], serviced: Sequence[float]) -> list[Chart]:
    """Each period's mean error, from a ledger's ROWs in time order. ``serviced`` has the times of logged entries."""
    time = periods["time"]
    error = periods["error"]
    limited = periods[np.isfinite(periods["lower"]) & np.isfinite(periods["upper"])]
    # A very short period has limits so wide that they would flatten all the rest.
    usual_limits = np.median([limited["lower"], limited["upper"]], axis=1) if len(limited) else np.zeros(1)
    ends = [own.opened for own in diagnoses if own.opened > time[-1]]
    chart = Chart(f"Mean error of {field}, period by period", span(time, np.array(ends)), span(error, usual_limits))
    chart.band("range", limited["time"], limited["lower"], limited["upper"], "healthy range")
    lasting = [(own.since, chart.x[1] if own.closed is None else own.closed) for own in diagnoses]
    chart.stripes("diagnosed", lasting, "diagnosis")
    chart.stripes("serviced", [(own, own) for own in serviced], "maintenance")
    outside = (error < periods["lower"]) | (error > periods["upper"])
    chart.line("trend", time, error)
    chart.dots("reading large", time[~outside], error[~outside], "a period")
    chart.dots("flagged large", time[outside], error[outside], "outside the range")
    chart.label_x((own, when(own).removesuffix(" UTC")) for own in np.linspace(*chart.x, _TIME_LABELS).tolist())
    chart.label_y(round_values(chart.y))
    return [chart]


@guarded("chart", _no_charts)
def peers(field: str, own: float, others: np.ndarray) -> list[Chart]:
    """A histogram of the ``others``' mean errors in their latest periods, with the unit's ``own`` marked."""
    limits = span(np.quantile(others, _BULK), np.array([own, 0]))
    counts, edges = np.histogram(np.clip(others, *limits), _PEER_BINS, limits)
    chart = Chart(f"Mean error of {field} in each unit's latest period", limits, (0, 1.3 * counts.max()))
    name = counted(len(others), "other unit")
    chart.band("peers", edges.repeat(2)[1:-1], np.zeros(2 * _PEER_BINS), counts.repeat(2), name)
    chart.mark(own, "this unit")
    chart.label_x(round_values(limits))
    chart.label_y((value, text) for value, text in round_values(chart.y) if value.is_integer())
    return [chart]


@guarded("chart", _no_charts)
def flag_rates(target: str, asked: np.ndarray, observed: np.ndarray) -> list[Chart]:
    """Both axes are logarithmic."""
    x = np.log(asked)
    y = np.log(np.where(observed > 0, observed, np.nan))
    chart = Chart(f"{target}: the share flagged, against alpha", span(x), span(x, y))
    chart.line("expected", x, x, "as asked")
    chart.line("trend", x, y)
    chart.dots("reading large", x, y, "flagged")
    chart.label_x((np.log(share), f"{100 * share:g}%") for share in asked)
    shares = [share for share in (0.0001, 0.001, 0.01, 0.1, 1) if chart.y[0] <= np.log(share) <= chart.y[1]]
    chart.label_y((np.log(share), f"{100 * share:g}%") for share in shares)
    return [chart]


def _over_time(title: str, times: np.ndarray, y: tuple[float, float], since: float | None) -> Chart:
    """An empty chart. The points stand evenly, so that the hours on the ground take no room."""
    chart = Chart(title, (-0.5, len(times) - 0.5), y)
    labelled = np.unique(np.linspace(0, len(times) - 1, _TIME_LABELS).round().astype(int))
    chart.label_x((at, when(times[at]).removesuffix(" UTC")) for at in labelled.tolist())
    chart.label_y(round_values(y))
    if since is not None and since <= times[-1]:
        chart.mark(np.searchsorted(times, since) - 0.5, "onset" if since >= times[0] else "began earlier")
    return chart
