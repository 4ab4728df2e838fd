"""What is stored for each unit under one configuration: pairs of a schema and a target, which may be ""."""

from typing import Any

from monitor.detect.verdicts import VERDICTS
from monitor.detect.watch_list import TREND
from monitor.diagnose.case import CASE
from monitor.engine import schemas
from monitor.engine.counts import COUNTS
from monitor.engine.traces import TRACE_QUEUE
from monitor.engine.unwatched import UNWATCHED
from monitor.settings import Settings
from monitor.state import ROSTER, DocumentSchema, TableSchema

# The tables that pages and metrics read. Copying the others for them would take most of their time.
SHOWN = {ROSTER.name, COUNTS.name, VERDICTS.name, TREND.name, UNWATCHED.name, TRACE_QUEUE.name}


def stored_tables(settings: Settings) -> list[tuple[TableSchema, str]]:
    tables = [schema for schema in (ROSTER, *schemas.UNIT_STATE) if isinstance(schema, TableSchema) and schema.stored]
    return [(schema, target) for schema in tables for target in schema.targets(settings)]


def stored_documents(settings: Settings) -> list[tuple[DocumentSchema[Any], str]]:
    """Cases are made apart from the engine, and stored with its documents."""
    kinds = [schema for schema in (*schemas.UNIT_STATE, CASE) if isinstance(schema, DocumentSchema) and schema.stored]
    return [(schema, target) for schema in kinds for target in schema.targets(settings)]
