"""`run --follow`: takes the files of some folders as they arrive and grow."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from monitor.errors import InputError
from monitor.ingest.batch import Batch
from monitor.ingest.files.reader import FileReader
from monitor.ingest.files.sources import list_sources, tables_among
from monitor.ingest.files.timeline import Timeline, read_files
from monitor.offline.stored import StoredReplay
from monitor.service.daemon import from_thread
from monitor.service.status import DaemonStatus
from monitor.settings import Settings
from monitor.store.database import Stamp
from monitor.store.seen import in_whole_moments
from monitor.text import counted

log = logging.getLogger(__name__)

_POLL_SECONDS = 1
_MOST_POLLS = 30  # that it waits for the folders to be still, so that files which are copied together are read together
_WRITING_SECONDS = 300  # since a file's last change, within which its last line may be half written
_PLAIN_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".log")


def stamps_in(paths: Sequence[Path]) -> dict[Path, Stamp]:
    """Of the tables that are there now, and not empty."""
    stamps = {}
    for path in tables_among(paths):
        try:
            status = path.stat()
        except OSError:  # it has just been moved away
            continue
        if status.st_size:
            stamps[path.absolute()] = status.st_size, status.st_mtime_ns
    return stamps


async def follow_files(status: DaemonStatus, replay: StoredReplay, paths: Sequence[Path]) -> AsyncIterator[Batch]:
    """For ever. While nothing comes it gives empty batches, so that the caller can obey commands."""
    done = replay.database.files()
    unfinished: dict[Path, Stamp] = {}  # read, but perhaps for its last line
    previous: dict[Path, Stamp] = {}
    polls = 0
    while True:
        stamps = await asyncio.to_thread(stamps_in, paths)
        new = {path: stamp for path, stamp in stamps.items() if done.get(path) != stamp}
        growing = {path for path, stamp in new.items() if _may_be_half_written(path, stamp)}
        new = {path: stamp for path, stamp in new.items() if path not in growing or unfinished.get(path) != stamp}
        polls = polls + 1 if new else 0
        if new and (new == previous or polls > _MOST_POLLS):
            timeline, readable = await asyncio.to_thread(_read, replay.settings, list(new), growing)
            if timeline is not None:
                status.dead_letters.update(timeline.bad_rows)
                status.skipped.update(timeline.skipped)
                log.info("Scoring %s of %s", counted(len(timeline), "row"), counted(len(readable), "file"))
                async for batch in from_thread(in_whole_moments(timeline)):
                    yield batch
            unfinished = {path: stamp for path, stamp in (unfinished | new).items() if path in growing}
            finished = {path: stamp for path, stamp in new.items() if path not in growing}
            done |= finished
            # One that can't be read is tried again when it changes, and after a restart with other settings.
            replay.files_read |= {path: stamp for path, stamp in finished.items() if path in readable}
            polls = 0
        previous = new
        yield Batch.empty(len(replay.settings.fields))
        await asyncio.sleep(_POLL_SECONDS)


def _may_be_half_written(path: Path, stamp: Stamp) -> bool:
    """Whether it is text that has lately changed, and ends within a line. Other formats show it when they are read."""
    size, changed = stamp
    if path.suffix.lower() not in _PLAIN_TEXT or abs(time.time() - changed / 1e9) > _WRITING_SECONDS:
        return False
    try:
        with path.open("rb") as file:
            file.seek(size - 1)
            return file.read() not in (b"\n", b"\r")  # so it is too if it has grown again
    except OSError:
        return True


def _read(settings: Settings, paths: list[Path], growing: set[Path]) -> tuple[Timeline | None, set[Path]]:
    """The rows of those files that can be read, and which they are. A warning names each of the others."""
    try:
        return read_files(settings, paths, growing=growing), set(paths)
    except InputError as error:
        readable = [path for path in paths if _is_readable(settings, path)] if len(paths) > 1 else paths
        if 0 < len(readable) < len(paths):
            return _read(settings, readable, growing)
        if readable:
            log.warning("Not read until it changes: %s", error)
        return None, set()


def _is_readable(settings: Settings, path: Path) -> bool:
    try:
        for source in list_sources([path], settings.files.unit):
            for _ in FileReader(settings, alone=False).read(source, ""):
                pass
    except InputError as error:
        log.warning("Not read until it changes: %s", error)
        return False
    return True
