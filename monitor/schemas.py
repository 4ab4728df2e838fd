"""Every table and document of unit state, apart from the roster. Listing one here is all that the store needs."""

from monitor.detect.counts import COUNTS
from monitor.detect.judge import DETECTOR_STATE
from monitor.diagnose.kept import KEEPING, KEPT
from monitor.ingest.assembly import OPEN_HEAD, OPEN_READINGS
from monitor.ingest.holding import HELD
from monitor.ingest.memory import AVERAGES, MEMORY_CLOCK
from monitor.state import Schema
from monitor.watch import OFFSETS

UNIT_STATE: list[Schema] = [
    OPEN_HEAD,
    OPEN_READINGS,
    HELD,
    MEMORY_CLOCK,
    AVERAGES,
    OFFSETS,
    COUNTS,
    *DETECTOR_STATE,
    KEEPING,
    KEPT,
]
