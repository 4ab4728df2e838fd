"""Every table and document of unit state, apart from the roster. Listing one here is all that the store needs."""

from monitor.detect.judge import DETECTOR_STATE
from monitor.detect.spans import OPEN_SPAN
from monitor.diagnose.kept import KEEPING, KEPT
from monitor.engine.clock_shifts import CLOCK_SHIFT
from monitor.engine.counts import COUNTS
from monitor.engine.scoring import IN_MODEL
from monitor.engine.servicing import SERVICED, UPCOMING
from monitor.engine.traces import TRACE, TRACE_QUEUE
from monitor.engine.unwatched import UNWATCHED
from monitor.fleet.recent import RECENT
from monitor.ingest.records.assembly import OPEN_HEAD, OPEN_READINGS
from monitor.ingest.records.holding import HELD
from monitor.ingest.records.logger_faults import FIELD_HISTORY, SPELL
from monitor.ingest.records.memory import AVERAGES, MEMORY_CLOCK
from monitor.ledger.blocks import OPEN_BLOCK
from monitor.ledger.chart import CHART
from monitor.ledger.frames import FIRST_RECORDS
from monitor.ledger.late import LATE_PERIOD
from monitor.state import Schema

UNIT_STATE: list[Schema] = [
    OPEN_HEAD,
    OPEN_READINGS,
    HELD,
    SPELL,
    FIELD_HISTORY,
    CLOCK_SHIFT,
    UNWATCHED,
    MEMORY_CLOCK,
    AVERAGES,
    SERVICED,
    UPCOMING,
    IN_MODEL,
    OPEN_BLOCK,
    RECENT,
    COUNTS,
    *DETECTOR_STATE,
    OPEN_SPAN,
    CHART,
    LATE_PERIOD,
    FIRST_RECORDS,
    KEEPING,
    KEPT,
    TRACE_QUEUE,
    TRACE,
]
