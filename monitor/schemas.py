"""Every table and document of unit state, apart from the roster. Listing one here is all that the store needs."""

from monitor.detect.tables import EVIDENCE, KEPT, TALLY
from monitor.state import Schema

UNIT_STATE: list[Schema] = [
    TALLY,
    EVIDENCE,
    KEPT,
]
