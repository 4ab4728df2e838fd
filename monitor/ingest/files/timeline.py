"""All the rows of some files in the order of time, whatever the order of the rows and of the files.

Files without calendar times share no clock. They follow one another as they were given, after any dated ones.
"""

import logging
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from weakref import finalize

import numpy as np
from joblib import Parallel, delayed

from monitor.errors import InputError
from monitor.ingest.batch import Batch
from monitor.ingest.files.contents import Contents
from monitor.ingest.files.joining import join_rows
from monitor.ingest.files.ordering import (
    Run,
    Spill,
    StoredRun,
    cut_run,
    first_row_from,
    merged,
    row_type,
    write_run,
)
from monitor.ingest.files.sources import Source, list_sources
from monitor.ingest.files.spilling import DATED, Numbered, Section, Spilled, spill, spill_in_child
from monitor.ingest.modes import learn_modes
from monitor.settings import Settings
from monitor.state import concatenated

log = logging.getLogger(__name__)

_TASKS_PER_WORKER = 8  # so that all finish at about the same time
_TEXT_FOR_PROCESSES = 4_000_000  # bytes, which take about as long to parse as a process takes to start
# A batch is large enough that the engine's fixed costs vanish, and small enough for the processor's caches.
_BATCH_CELLS = 2**20
_BATCH_ROWS = (4096, 65_536)


@dataclass(frozen=True)
class Timeline:
    """Iterating gives Batches of ``batch_rows`` rows, and can be repeated. The rows wait in nameless temporary files.

    Bad rows are counted by reason, and those that are fine but of no use in ``skipped``.
    """

    sections: dict[Section, list[StoredRun]]
    names: np.ndarray  # of units and groups, by their codes
    units: set[str]
    batch_rows: int
    bad_rows: Counter[str]
    skipped: Counter[str]

    def __len__(self) -> int:
        return sum(len(run) for runs in self.sections.values() for _, run in runs)

    @property
    def dated(self) -> bool:
        """Whether every row has a calendar time."""
        return list(self.sections) == [DATED]

    def span(self) -> tuple[float, float]:
        """The first and the last time of a dated timeline."""
        runs = [run for _, run in self.sections[DATED]]
        return float(min(run.mark_times[0] for run in runs)), max(run.last_time for run in runs)

    @property
    def last_time(self) -> float:
        return max((run.last_time for runs in self.sections.values() for _, run in runs), default=-np.inf)

    def median_time(self) -> float:
        """To within a few hundred rows."""
        return float(np.median(np.concatenate([run.mark_times for _, run in self.sections[DATED]])))

    def cut_at(self, time: float) -> tuple["Timeline", "Timeline"]:
        """The rows of a dated timeline before ``time``, and the others."""
        return self._cut(lambda spill, run: first_row_from(spill, run, time))

    def halves(self) -> tuple["Timeline", "Timeline"]:
        """The first files and the others, with about as many rows each. A lone file is cut in the middle."""
        sizes: Counter[int] = Counter()
        for section, runs in self.sections.items():
            sizes[section.file] += sum(len(run) for _, run in runs)
        ends = np.cumsum(list(sizes.values()))
        left = len(self) // 2 if len(ends) < 2 else int(ends[np.abs(ends[:-1] - len(self) / 2).argmin()])

        def place(spill: Spill, run: Run) -> int:
            nonlocal left
            taken = min(left, len(run))
            left -= taken
            return run.start + taken

        return self._cut(place)

    def _cut(self, place: Callable[[Spill, Run], int]) -> tuple["Timeline", "Timeline"]:
        """``place`` is asked about each run in turn, and gives the first of its rows that goes to the later part."""
        earlier = defaultdict(list)
        later = defaultdict(list)
        for section, runs in self.sections.items():
            for file, run in runs:
                row = place(file, run)
                if run.start < row < run.stop:
                    head, tail = cut_run(file, run, row)
                    earlier[section].append((file, head))
                    later[section].append((file, tail))
                else:
                    (later if row == run.start else earlier)[section].append((file, run))
        return replace(self, sections=dict(earlier)), replace(self, sections=dict(later))

    def __iter__(self) -> Iterator[Batch]:
        """The next batch is merged in another thread while the caller works on this one."""
        batches = self._batches()
        with ThreadPoolExecutor(1, "merging") as thread:
            coming = thread.submit(next, batches, None)
            while (batch := coming.result()) is not None:
                coming = thread.submit(next, batches, None)
                yield batch

    def _batches(self) -> Iterator[Batch]:
        windows = (rows for runs in self.sections.values() for rows in merged(runs))
        for number, rows in enumerate(_in_pieces(windows, self.batch_rows)):
            yield Batch(
                unit=self.names[rows["unit"]],
                group=self.names[rows["group"]] if rows["group"].any() else np.broadcast_to(self.names[:1], len(rows)),
                time=rows["time"].copy(),
                cycle=rows["cycle"].copy(),
                values=rows["values"].copy(),
                position=number * self.batch_rows + np.arange(len(rows)),
                element=np.full(len(rows), -1),
            )


def _in_pieces(windows: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    waiting: list[np.ndarray] = []
    room = size
    for rows in windows:
        while len(rows) >= room:
            yield concatenated([*waiting, rows[:room]])
            rows = rows[room:]
            waiting = []
            room = size
        if len(rows):
            waiting.append(rows)
            room -= len(rows)
    if waiting:
        yield concatenated(waiting)


def read_files(
    settings: Settings,
    paths: Sequence[Path],
    workers: int = 1,
    on_progress: Callable[[float], None] = lambda share: None,
    growing: Container[Path] = (),
) -> Timeline:
    """Reads every file once. ``on_progress`` is told the share of their bytes that is done, from any thread.

    The ``growing`` files may still be being written: see Source.
    """
    sources = [
        replace(source, is_growing=True) if source.path in growing and not source.member else source
        for source in list_sources(paths, settings.files.unit)
    ]
    total = sum(source.size for source in sources) or 1
    done = 0

    def on_bytes(count: int) -> None:
        nonlocal done
        done += count
        on_progress(done / total)

    try:
        with tempfile.TemporaryDirectory(prefix="fleet-monitor-") as directory:
            results = _spill_all(settings, sources, Path(directory), workers, on_bytes)
            return _gathered(settings, results, Path(directory))
    except OSError as error:
        raise InputError(
            f"Cannot sort the records in {tempfile.gettempdir()}: {error.strerror}. That takes about "
            f"{row_type(len(settings.fields)).itemsize} bytes a row. Set TMPDIR to a folder with room."
        ) from None


def _spill_all(
    settings: Settings, sources: list[Source], directory: Path, workers: int, on_bytes: Callable[[int], None]
) -> Iterator[Spilled]:
    """Shares out the files. Parquet is read outside the interpreter, so threads will do. Text takes processes."""
    ends = np.cumsum([source.size + 1 for source in sources])
    tasks = defaultdict(list)
    sets: dict[tuple[str, ...], int] = {}
    for number, source in enumerate(sources):
        numbered = Numbered(source, number, sets.setdefault((source.unit, *source.place[:-1]), number))
        tasks[(ends[number] - 1) * workers * _TASKS_PER_WORKER // ends[-1]].append(numbered)
    arguments = [(settings, own, len(sources) == 1, directory / str(number)) for number, own in tasks.items()]
    workers = min(workers, len(tasks))
    text = sum(source.size for source in sources if not source.name.lower().endswith((".parquet", ".pq")))
    if workers < 2 or text < _TEXT_FOR_PROCESSES:
        jobs = (delayed(spill)(*own, on_bytes) for own in arguments)
        yield from Parallel(max(workers, 1), "threading", return_as="generator")(jobs)
        return
    results = Parallel(workers, "loky", return_as="generator")(delayed(spill_in_child)(*own) for own in arguments)
    for spilled, own in zip(results, tasks.values(), strict=True):
        for record in spilled.log:
            if logging.getLogger(record.name).isEnabledFor(record.levelno):
                logging.getLogger(record.name).handle(record)
        learn_modes(spilled.modes)
        on_bytes(sum(file.source.size for file in own))
        yield spilled


def _opened(path: Path, settings: Settings, codes: np.ndarray) -> Spill:
    file = Spill(path.open("rb", buffering=0), row_type(len(settings.fields)), codes)
    finalize(file, file.file.close)
    path.unlink()  # so that nothing is left behind, however the command ends
    return file


def _joined_sections(
    settings: Settings, sections: dict[Section, list[StoredRun]], shared: list[int], names: int, path: Path
) -> dict[Section, list[StoredRun]]:
    """The same sections as whole records, in one more file. ``shared`` has the codes of units that serve all others."""
    holds = np.array([settings.hold(name) for name in settings.fields])
    with path.open("wb") as file:
        written = {
            section: [write_run(file, rows) for rows in join_rows(merged(runs), shared, holds)]
            for section, runs in sections.items()
        }
    spill = _opened(path, settings, np.arange(names, dtype=np.int32))
    return {section: [(spill, run) for run in runs] for section, runs in written.items()}


def _gathered(settings: Settings, results: Iterable[Spilled], directory: Path) -> Timeline:
    sections: dict[Section, list[StoredRun]] = defaultdict(list)
    names = {"": 0}
    units: set[str] = set()
    bad_rows: Counter[str] = Counter()
    skipped: Counter[str] = Counter()
    contents = Contents()
    to_join: set[Section] = set()
    for spilled in results:
        codes = np.array([names.setdefault(name, len(names)) for name in spilled.names], np.int32)
        file = _opened(spilled.path, settings, codes)
        for section, run in spilled.runs:
            sections[section].append((file, run))
        units |= spilled.units
        bad_rows += spilled.bad_rows
        skipped += spilled.skipped
        contents.add(spilled.contents)
        to_join |= spilled.to_join
    contents.check(settings)
    if settings.records.time and DATED in sections and len(sections) > 1:
        log.warning("Some files have no calendar times, or only those of 1970. They are taken after all the others.")
    if contents.need_joining:
        shared = [name for name in contents.shared(settings) if name in names]
        units -= set(shared)
        files = {section.file for section in to_join}
        parts = {section: runs for section, runs in sections.items() if section.file in files}
        sections |= _joined_sections(
            settings, parts, [names[name] for name in shared], len(names), directory / "joined"
        )
    cells = sum(len(target.inputs) + 1 for target in settings.targets)
    batch_rows = int(np.clip(_BATCH_CELLS // cells, *_BATCH_ROWS))
    in_order = {section: runs for section, runs in sorted(sections.items(), key=lambda own: own[0].file) if runs}
    return Timeline(in_order, np.array(list(names), object), units, batch_rows, bad_rows, skipped)
