"""What all charts have in common. A chart is a figure of plotly.js as plain JSON, which static/charts.js draws."""

import html
from importlib.resources import files
from math import floor, log10
from typing import Any

import msgspec
import numpy as np
from markupsafe import Markup

from monitor.text import on_calendar

Figure = dict[str, Any]

BLUE = "#1f5fa8"
ORANGE = "#e8890c"
RED = "#c62828"
GREEN = "#087443"
GREY = "#98a2b3"
INK = "#1d2939"


def script() -> str:
    """plotly.js, from its makers' package, and then ours."""
    library = files("plotly") / "package_data" / "plotly.min.js"
    return f"{library.read_text('utf-8')}\n{static('charts.js')}"


def static(name: str) -> str:
    return (files("monitor.report") / "static" / name).read_text("utf-8")


def no_figure(*_: object) -> Figure | None:
    """For a chart that has failed."""
    return None


def embedded(figure: Figure) -> Markup:
    """For a script element, which no text within it can then end."""
    return Markup(msgspec.json.encode(figure).decode().replace("<", "\\u003c"))


def as_plotly(chart: Figure) -> Any:
    """A figure of Plotly's Python package. It does for ``seconds`` what static/charts.js does."""
    from plotly import graph_objects

    is_dated = chart["layout"]["xaxis"]["type"] == "date"
    traces = [trace | {"x": [moment(time, is_dated) for time in trace["seconds"]]} for trace in chart["data"]]
    traces = [{key: value for key, value in trace.items() if key != "seconds"} for trace in traces]
    return graph_objects.Figure(traces, chart["layout"] | {"template": "none"})


def text(words: str) -> str:
    """Plotly would take tags in it for its own markup."""
    return html.escape(words, quote=False)


def figure(traces: list[Figure], height: int, **layout: Any) -> Figure:
    common = {
        "height": height,
        "margin": {"l": 10, "r": 10, "t": 28, "b": 10},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "legend": {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom", "itemsizing": "constant"},
        "hovermode": "closest",
    }
    return {"data": traces, "layout": common | layout}


def axis(**options: Any) -> Figure:
    return {"automargin": True, "gridcolor": "#eef0f3", "zerolinecolor": GREY, "exponentformat": "power"} | options


def time_axis(first: float, last: float, is_dated: bool, **options: Any) -> Figure:
    room = (last - first) / 50 or 1.0
    shown = [moment(first - room, is_dated), moment(last + room, is_dated)]
    title = {"text": "Time, UTC" if is_dated else "Seconds on the records' clock"}
    return axis(type="date" if is_dated else "linear", range=shown, title=title, zeroline=False, **options)


def moment(seconds: float, is_dated: bool) -> str | float | None:
    """A place on a time axis."""
    if not is_dated:
        return float(seconds)
    date = on_calendar(seconds)
    return date.replace(tzinfo=None).isoformat(" ", "milliseconds") if date else None


def over_time(seconds: np.ndarray, values: np.ndarray, **style: Any) -> Figure:
    """A trace. The page makes dates of its ``seconds``, which are half as long to write."""
    times = np.round(seconds, 3).tolist()
    return {"seconds": [int(time) if time.is_integer() else time for time in times], "y": short(values), **style}


def short(values: np.ndarray) -> list[Any]:
    """Numbers to a thousandth of how far most of them spread, and text as it is."""
    if values.dtype == object:
        return list(values)
    known = values[np.isfinite(values)]
    spread = (np.ptp(np.quantile(known, [0.25, 0.75])) or np.abs(known).max() / 1000) if len(known) else 0.0
    return list(np.round(values.astype(float), min(3 - floor(log10(spread or 1)), 30)).tolist())


def dots(colour: str | None, size: float) -> Figure:
    return {"mode": "markers", "marker": {"color": colour, "size": size}}


def line(colour: str | None, width: float, dash: str = "solid") -> Figure:
    return {"mode": "lines", "line": {"color": colour, "width": width, "dash": dash}}
