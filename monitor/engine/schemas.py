"""Every table and document of unit state, apart from the roster. Listing one here is all that the store needs."""

from monitor.detect.counts import COUNTS
from monitor.detect.frames import FIRST_RECORDS
from monitor.detect.judge import DETECTOR_STATE
from monitor.detect.late import LATE_PERIOD
from monitor.detect.ledger import LEDGER
from monitor.diagnose.kept import KEEPING, KEPT
from monitor.engine.servicing import SERVICED, UPCOMING
from monitor.engine.watch import OFFSETS
from monitor.ingest.records.assembly import OPEN_HEAD, OPEN_READINGS
from monitor.ingest.records.holding import HELD
from monitor.ingest.records.memory import AVERAGES, MEMORY_CLOCK
from monitor.state import Schema

UNIT_STATE: list[Schema] = [
    OPEN_HEAD,
    OPEN_READINGS,
    HELD,
    MEMORY_CLOCK,
    AVERAGES,
    SERVICED,
    UPCOMING,
    OFFSETS,
    COUNTS,
    *DETECTOR_STATE,
    LEDGER,
    LATE_PERIOD,
    FIRST_RECORDS,
    KEEPING,
    KEPT,
]
