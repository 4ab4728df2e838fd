"""Progress bars on standard error."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from monitor.ingest.files.reader import FileReader
from monitor.ingest.files.sources import list_sources
from monitor.settings import Settings


@contextmanager
def reading(settings: Settings, paths: Sequence[Path], then: str | None = None) -> Iterator[FileReader]:
    """A reader that moves a bar. When it is through, a second bar shows that work on ``then`` goes on."""
    size = sum(source.size for source in list_sources(paths))
    with _bars(sys.stderr.isatty() and settings.log.format == "text") as bars:
        task = bars.add_task("Reading", total=size)

        def advance(count: int) -> None:
            bars.advance(task, count)
            if then and bars.finished:
                bars.add_task(then, total=None)

        yield FileReader(settings, advance)


@contextmanager
def stages() -> Iterator[Callable[[str, float], None]]:
    """Gives a function that takes a stage's name and the share of it that is done. Each stage gets a bar."""
    with _bars(sys.stderr.isatty()) as bars:
        tasks = {}

        def show(stage: str, share: float) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=1)
            bars.update(tasks[stage], completed=share)

        yield show


def _bars(shown: bool) -> Progress:
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    return Progress(*columns, console=Console(stderr=True), transient=True, disable=not shown, redirect_stdout=False)
