"""Shows on standard error how far each stage of a command has got, and how long it has left."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeRemainingColumn

from monitor.ingest.batch import Batch
from monitor.ingest.files.timeline import Timeline

log = logging.getLogger(__name__)

_LOG_SECONDS = 30
_CELL_SECONDS = 0.3
_NOTHING = {"text/plain": "", "text/html": ""}
_WHOLE_STAGE = 1e9  # seconds over which the speed is taken; a fit reports too seldom for less


class Stages:
    """A terminal gets a bar for each stage, and a notebook one. Anything else gets a line in the log now and then."""

    def __init__(self, bars: Progress, cell: Any = None) -> None:
        """``cell`` is the display handle of a notebook's cell."""
        self._cell = cell
        self._shown_at = 0.0
        self._bars = bars
        self._tasks: dict[str, TaskID] = {}
        self._logged_at = time.monotonic()

    def show(self, stage: str, share: float) -> None:
        """``share`` is how much of the stage is done. Any thread may call it."""
        if stage not in self._tasks:
            self._tasks[stage] = self._bars.add_task(stage, total=1)
            self._bars.update(self._tasks[stage], completed=1e-9)  # the speed is measured from here
        self._bars.update(self._tasks[stage], completed=max(share, 1e-9))
        left = self._bars.tasks[self._tasks[stage]].time_remaining
        if self._cell:
            self._show_in_cell(stage, share, left)
        elif self._bars.disable and left and time.monotonic() >= self._logged_at + _LOG_SECONDS:
            self._logged_at = time.monotonic()
            log.info("%s: %.0f%% done, about %s left", stage, 100 * share, _duration(left))

    def _show_in_cell(self, stage: str, share: float, left: float | None) -> None:
        if share == 0 or time.monotonic() >= self._shown_at + _CELL_SECONDS:
            self._shown_at = time.monotonic()
            words = f"{stage}: {share:.0%}" + (f", about {_duration(left)} left" if left else "")
            self._cell.update(
                {"text/plain": words, "text/html": f'<progress value="{share}"></progress> {words}'}, raw=True
            )

    def begin(self, stage: str) -> Callable[[float], None]:
        """Returns ``show`` for that stage."""
        self.show(stage, 0.0)
        return partial(self.show, stage)

    def through(self, stage: str, timeline: Timeline) -> Iterator[Batch]:
        """The timeline's batches."""
        show = self.begin(stage)
        rows = len(timeline)
        done = 0
        for batch in timeline:
            yield batch
            done += len(batch)
            show(done / rows)


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


def _notebook_cell() -> Any:
    """A display handle in Jupyter, and otherwise None. It imports nothing that is not running."""
    ipython = sys.modules.get("IPython")
    if ipython is None or not hasattr(ipython.get_ipython(), "kernel"):
        return None
    return ipython.display.display(_NOTHING, raw=True, display_id=True)


@contextmanager
def stages(log_format: str = "text") -> Iterator[Stages]:
    cell = _notebook_cell()
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(
        *columns,
        TextColumn("left"),
        console=Console(stderr=True, force_jupyter=False),
        speed_estimate_period=_WHOLE_STAGE,
        transient=True,
        redirect_stdout=False,
        disable=bool(cell) or not sys.stderr.isatty() or log_format != "text",
    ) as bars:
        try:
            yield Stages(bars, cell)
        finally:
            if cell:
                cell.update(_NOTHING, raw=True)
