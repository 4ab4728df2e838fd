"""Keeps a bug in what only explains a verdict from stopping the scoring: it is logged, counted and passed over."""

import logging
import threading
import traceback
from collections import Counter
from collections.abc import Callable
from functools import wraps
from typing import Literal, ParamSpec, TypeVar, get_args

log = logging.getLogger(__name__)

Part = Literal["search", "sentence", "chart"]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_lock = threading.Lock()  # searches, pages and scrapes each have a thread
_counts: Counter[str] = Counter()
_logged: set[tuple[str, int | None]] = set()  # the files and lines that have raised


def guarded(
    part: Part, fallback: Callable[..., Result]
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Decorates a function that changes no state. If it raises, ``fallback`` is called with the same arguments."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            try:
                return function(*arguments, **keywords)
            except Exception as error:
                _record(part, error)
                return fallback(*arguments, **keywords)

        return call

    return decorate


def _record(part: Part, error: Exception) -> None:
    """A bug comes back with each scrape or search, so only its first time is an error in the log."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    place = frame.filename, frame.lineno
    with _lock:
        _counts[part] += 1
        level = logging.DEBUG if place in _logged else logging.ERROR
        _logged.add(place)
    log.log(level, "A %s failed. That is a bug; verdicts stand, and scoring goes on.", part, exc_info=error)


def failure_counts() -> dict[str, int]:
    """By part, since the process started."""
    with _lock:
        return {part: _counts[part] for part in get_args(Part)}


def warn_of_failures() -> None:
    """For the end of a command."""
    if counts := [f"{part} {count:,}" for part, count in failure_counts().items() if count]:
        log.warning(
            "Internal failures: %s. Verdicts stand, but suspects, words or charts are missing.", ", ".join(counts)
        )
