"""Shows on standard error how far each stage of a command has got, and how long it has left."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeRemainingColumn

from monitor.ingest.batch import Batch
from monitor.ingest.files.timeline import Timeline

log = logging.getLogger(__name__)

_LOG_SECONDS = 30
_WHOLE_STAGE = 1e9  # seconds over which the speed is taken; a fit reports too seldom for less


class Stages:
    """A terminal gets a bar for each stage. Anything else gets a line in the log now and then."""

    def __init__(self, bars: Progress) -> None:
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
        if self._bars.disable and left and time.monotonic() >= self._logged_at + _LOG_SECONDS:
            self._logged_at = time.monotonic()
            log.info("%s: %.0f%% done, about %s left", stage, 100 * share, _duration(left))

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


@contextmanager
def stages(log_format: str = "text") -> Iterator[Stages]:
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(
        *columns,
        TextColumn("left"),
        console=Console(stderr=True),
        speed_estimate_period=_WHOLE_STAGE,
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty() or log_format != "text",
    ) as bars:
        yield Stages(bars)
