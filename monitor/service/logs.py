"""Logs to standard error, as text or as JSON lines."""

import json
import logging
import sys
import time
from datetime import UTC, datetime

from monitor.report.terminal import printable

_REPEAT_SECONDS = 30


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        return json.dumps(
            {
                "time": moment,
                "level": record.levelname.lower(),
                "logger": record.name,
                "message": super().format(record),
            }
        )


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _CurrentStderr(logging.Handler):
    """Looks up sys.stderr each time, because a progress bar replaces it while it shows."""

    def __init__(self) -> None:
        super().__init__()
        self._last_seen: dict[object, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if not record.name.startswith("monitor"):
            if "GroupCoordinatorNotAvailableError" in record.getMessage():
                return  # a new cluster's answer until it has made its topic of offsets; the client asks again
            # aiokafka repeats itself ten times a second while a broker is away.
            place = record.pathname, record.lineno
            if time.monotonic() < self._last_seen.get(place, -_REPEAT_SECONDS) + _REPEAT_SECONDS:
                return
            self._last_seen[place] = time.monotonic()
        print(self.format(record), file=sys.stderr, flush=True)


def configure_logging(level: str = "info", as_json: bool = False) -> None:
    handler = _CurrentStderr()
    handler.setFormatter(_Json() if as_json else _Text("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    # Libraries stay at warnings whatever the level: aiokafka's debug output includes what it sends to authenticate.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("monitor").setLevel(level.upper())
    logging.captureWarnings(True)
