"""Brings what an earlier release stored up to date. docs/architecture.md says when a migration is needed.

A new column, or a new field with a default, needs none. A step works on plain dicts, lists and arrays, so that it does
not depend on the classes of any one release.
"""

from collections.abc import Callable
from typing import Any

from monitor.fleet.outlook import VOTE
from monitor.store import format2, format3, format3_cases
from monitor.store.format1 import documents as format1
from monitor.store.layout import FoundTable, conformed
from monitor.training.training_set import row_type

Step = Callable[[Any], Any]

# Models, samples and the like. The key is the class's name, and the format that the step reads.
FORMAT_STEPS: dict[tuple[str, int], Step] = {
    ("Model", 1): format1.model,
    ("Model", 2): format2.model,
    ("Model", 3): format3.model,
    ("Contribution", 1): format1.contribution,
    ("Contribution", 3): format3.contribution,
    ("Progress", 1): format1.progress,
    ("Summary", 1): format1.summary,
}

# Unit state. The key is the schema's name, and the version that the step reads.
TABLE_STEPS: dict[tuple[str, int], Callable[[FoundTable], FoundTable]] = {
    ("level", 1): format2.shift_table,
    ("noise", 1): format2.shift_table,
    ("level", 2): format3.series_table,
    ("noise", 2): format3.series_table,
    ("stuck", 1): format3.wait_table,
    ("outside", 1): format3.wait_table,
}
DOCUMENT_STEPS: dict[tuple[str, int], Step] = {("ledger", 1): format3.chart, ("case", 1): format3_cases.case}


def _training_columns(data: dict[str, Any]) -> dict[str, Any]:
    return data | {"rows": conformed(data["rows"], row_type(data["rows"]["values"].shape[1]))}


def _sample_columns(contribution: dict[str, Any]) -> dict[str, Any]:
    return contribution | {"data": _training_columns(contribution["data"])}


def _summary_columns(summary: dict[str, Any]) -> dict[str, Any]:
    return summary | {"readings": conformed(summary["readings"], VOTE)}


# Classes that hold a structured array, whose columns are matched by name whatever the format.
_COLUMN_STEPS: dict[str, Step] = {
    "TrainingSet": _training_columns,
    "Contribution": _sample_columns,
    "Summary": _summary_columns,
}


def format_steps(kind: str, stored: int, current: int) -> list[Step]:
    steps = [FORMAT_STEPS.get((kind, version)) for version in range(stored, current)]
    return [step for step in (*steps, _COLUMN_STEPS.get(kind)) if step]


def document_steps(name: str, stored: int, current: int) -> list[Step]:
    return [DOCUMENT_STEPS[name, version] for version in range(stored, current)]


def upgraded_table(table: FoundTable, current: int) -> FoundTable:
    for version in range(table.label.version, current):
        table = TABLE_STEPS[table.label.name, version](table)
    return table
