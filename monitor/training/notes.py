"""Logs what fits have left out, without burying a unit or a recorder's code among each target's odd records."""

import logging
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from monitor.state import Key
from monitor.text import counted, listed

log = logging.getLogger(__name__)

_MOST_WARNINGS = 6
_ODD_RECORDS = re.compile(r"as faulty, far from what|far beyond all others")  # as screening.py words them


def log_notes(notes: Mapping[Key, Sequence[str]]) -> None:
    """``notes`` are each fit's, as in Screened. One that several fits have is given once."""
    targets = defaultdict(list)
    for key, sentences in notes.items():
        for sentence in sentences:
            targets[sentence].append(str(key))
    is_few = len(targets) <= _MOST_WARNINGS
    shown = [sentence for sentence in targets if is_few or not _ODD_RECORDS.search(sentence)][:_MOST_WARNINGS]
    for sentence, names in targets.items():
        log.log(logging.WARNING if sentence in shown else logging.DEBUG, "%s: %s", listed(names), sentence)
    if others := len(targets) - len(shown):
        log.info("MONITOR_LOG__LEVEL=debug shows %s on the records that were left out", counted(others, "note"))


@contextmanager
def warnings_at_debug_level() -> Iterator[None]:
    """For the libraries' warnings in all threads. Held-out errors judge a learner better than those do."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            yield
        finally:
            for text in dict.fromkeys(f"{warning.category.__name__}: {warning.message}" for warning in caught):
                log.debug("%s", text)
