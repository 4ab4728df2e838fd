"""Progress bars on standard error."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from monitor.ingest.files import FileReader
from monitor.ingest.sources import list_sources
from monitor.settings import Settings


@contextmanager
def reading(settings: Settings, paths: Sequence[Path], then: str | None = None) -> Iterator[FileReader]:
    """A reader that moves a bar. When it is through, a second bar shows that work on ``then`` goes on."""
    size = sum(source.size for source in list_sources(paths))
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    shown = sys.stderr.isatty() and settings.log.format == "text"
    with Progress(
        *columns, console=Console(stderr=True), transient=True, disable=not shown, redirect_stdout=False
    ) as bars:
        task = bars.add_task("Reading", total=size)

        def advance(count: int) -> None:
            bars.advance(task, count)
            if then and bars.finished:
                bars.add_task(then, total=None)

        yield FileReader(settings, advance)
