"""The pages' plots, as data URIs, so that a page needs no other file."""

import base64
import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from monitor.report.content import when

_BLUE, _BAND, _RED, _GREY = "#1f5fa8", "#c9dcf2", "#c62828", "#667085"


def _figure(width: float, height: float, rows: int = 1, columns: int = 1) -> tuple[Figure, Any]:
    figure = Figure((width, height), layout="constrained")
    axes = figure.subplots(rows, columns, sharex=True, squeeze=False).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=8)
    return figure, axes


def _uri(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _label_with_times(axis: Any, times: np.ndarray, ticks: int) -> None:
    """Points stand evenly, so that the hours on the ground take no room."""
    axis.xaxis.set_major_locator(MaxNLocator(ticks, integer=True, min_n_ticks=1))
    axis.xaxis.set_major_formatter(
        FuncFormatter(lambda at, _: when(times[int(at)]).removesuffix(" UTC") if 0 <= at < len(times) else "")
    )


def band(points: np.ndarray) -> str:
    figure, (values, residuals) = _figure(10, 4.4, rows=2)
    at, flagged = (
        np.arange(len(points)),
        (points["observed"] < points["lower"]) | (points["observed"] > points["upper"]),
    )
    for axis, base, title in ((values, 0, "observed"), (residuals, points["expected"], "observed less expected")):
        observed = points["observed"] - base
        axis.fill_between(
            at, points["lower"] - base, points["upper"] - base, color=_BAND, linewidth=0, label="interval"
        )
        axis.plot(at[~flagged], observed[~flagged], ".", color=_BLUE, markersize=3, label="normal")
        axis.plot(at[flagged], observed[flagged], "x", color=_RED, markersize=4, label="flagged")
        axis.set_ylabel(title, fontsize=9)
    values.legend(ncols=3, fontsize=8, frameon=False, loc="lower right", bbox_to_anchor=(1, 1))
    _label_with_times(residuals, points["time"], 5)
    return _uri(figure)


def history(own: np.ndarray, fleet: np.ndarray) -> str:
    figure, axes = _figure(10, 2.5, columns=2)
    for axis, column, title in zip(
        axes, ("flagged", "residual"), ("share flagged", "mean of observed less expected"), strict=True
    ):
        axis.axhspan(
            *np.quantile(fleet[column] / fleet["scored"], [0.1, 0.9]),
            color=_BAND,
            label="middle 80% of the fleet's cycles",
        )
        axis.plot(own[column] / own["scored"], "o-", color=_BLUE, markersize=4, label="this unit")
        axis.set_title(title, fontsize=9)
        _label_with_times(axis, own["start"], 3)
    axes[0].yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(*axes[0].get_legend_handles_labels(), ncols=2, fontsize=8, frameon=False, loc="outside lower right")
    return _uri(figure)


def flag_rates(asked: np.ndarray, observed: np.ndarray) -> str:
    figure, (axis,) = _figure(4.6, 3.4)
    axis.loglog(asked, asked, "--", color=_GREY, linewidth=1, label="as asked")
    axis.loglog(asked[observed > 0], observed[observed > 0], "o-", color=_BLUE, markersize=4, label="observed")
    for side in (axis.xaxis, axis.yaxis):
        side.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
        side.set_minor_formatter("")
    axis.set_xticks(asked)
    axis.set_xlabel("asked for (alpha)", fontsize=9)
    axis.set_ylabel("flagged", fontsize=9)
    axis.legend(fontsize=8, frameon=False)
    return _uri(figure)
