"""Format 1's rows of unit state, and the tables of format 2 that they become."""

from typing import Any

import numpy as np

from monitor.store.codec import unpack
from monitor.store.format1.detector import open_verdict_tables

Columns = dict[str, np.ndarray]

REASONS = [None, "high", "low", "noisy", "stuck", "outside"]  # what the column "reason" indexes; 0 is no open verdict

ROSTER = np.dtype(
    [
        ("hash", "<i8"),
        ("records", "<i8"),
        ("cycles", "<i8"),
        ("labels", "<i8", (2,)),
        ("last_time", "<f8"),
        ("last_step", "<f8"),
        ("operating_ms", "<i8"),
        ("heard", "<i8"),
        ("heard_at", "<f8"),
    ]
)


def tally_type(n_fields: int) -> np.dtype:
    return np.dtype(
        [
            ("scored", "<i8"),
            ("flagged", "<i8"),
            ("latest", "<f8", (4,)),  # observed, expected, lower, upper
            ("bucket", "<i8"),
            ("recent_scored", "<u4", (8,)),
            ("recent_flagged", "<u4", (8,)),
            ("epoch", "<i8"),
            ("epoch_start", "<i8"),
            ("eligible", "<i8"),
            ("sums", "<f8", (8,)),  # of the open window of 32 records
            ("changed", "<u8"),
            ("window_start", "<f8"),
            ("last_time", "<f8"),
            ("last_z", "<f4"),
            ("last_values", "<f4", (n_fields,)),
        ]
    )


def evidence_type(n_fields: int) -> np.dtype:
    """The seven channels are frozen, outside, high, low, noisy, quiet and flagged."""
    return np.dtype(
        [
            ("windows", "<i8"),
            ("evidence", "<f4", (7,)),
            ("rising_since", "<f8", (7,)),
            ("reason", "<i1"),
            ("channel", "<i1"),
            ("relapses", "<i1"),
            ("since", "<f8"),
            ("opened_window", "<i8"),
            ("references", "<f4", (7,)),
            ("calm_windows", "<i8"),
            ("deviation", "<f8"),
            ("deviation_windows", "<i4"),
            ("model", "<i8"),
            ("model_windows", "<i8"),
            ("window_end", "<f8"),
            ("level", "<f4"),
            ("running", "<f4", (4,)),  # level, volatility surprise, share outside, absolute error
            ("slow_running", "<f4", (4,)),
            ("volatility", "<f4", (24,)),
            ("history_cycle", "<i8"),
            ("history_length", "<i8"),
            ("history", [("start", "<f8"), ("scored", "<u4"), ("flagged", "<u4"), ("residual", "<f4")], (16,)),
            ("frozen_windows", "<u4", (n_fields,)),
        ]
    )


def columns_of(rows: np.ndarray) -> Columns:
    return {name: rows[name] for name in rows.dtype.names or ()}


def target_tables(roster: np.ndarray, tally: np.ndarray, evidence: np.ndarray) -> dict[str, Columns]:
    """One target's tables by name, each at version 1. A table or a column that is left out starts from its default."""
    history = {f"history_{name}": column for name, column in columns_of(evidence["history"]).items()}
    history |= {name: evidence[name] for name in ("history_cycle", "history_length")}
    latest = {"observed": tally["latest"][:, 0], "interval": tally["latest"][:, 1:]}
    return {
        "tally": columns_of(tally) | latest | history,
        "open_block": {"records": tally["eligible"], "last_time": tally["last_time"]},
        **open_verdict_tables(roster, tally, evidence),
    }


def unit_documents(
    group: str, unit: str, findings: dict[str, bytes], evidence: dict[str, np.void]
) -> dict[tuple[str, str], Any]:
    """A unit's documents by name and target ("" for the whole unit), each at version 1 and as plain values.

    The other arguments are by target. Format 1 had suspects for each open verdict, without sizes. The first diagnosis
    names those that all the verdicts have in common, until new records have been looked at.
    """
    verdicts = [_open_verdict(target, finding, evidence[target]) for target, finding in findings.items()]
    if not verdicts:
        return {}
    verdicts.sort(key=lambda verdict: (verdict["since"], verdict["target"]))
    first = verdicts[0]
    common = [name for name in first["suspects"] if all(name in verdict["suspects"] for verdict in verdicts)]
    deviations = {verdict["target"]: verdict["deviation"] for verdict in verdicts}
    if first["reason"] in ("high", "low"):
        suspects = [{"field": name, "fault": "offset", "offset": deviations.get(name)} for name in common]
    else:
        suspects = [{"field": name, "fault": first["reason"]} for name in common]
    diagnosis = {
        "unit": unit,
        "group": group,
        "opened": first["opened"],
        "since": first["since"],
        "targets": sorted(findings),
        "basis": "own",
        "suspects": suspects,
    }
    return {("case", ""): {"verdicts": verdicts, "diagnosis": diagnosis}}


def _open_verdict(target: str, packed_finding: bytes, evidence: np.void) -> dict[str, Any]:
    """With the basis and the time of opening that ``open_verdict_tables`` gives it."""
    finding = unpack(packed_finding, dict)
    return {
        "target": target,
        "basis": "own",
        "reason": finding["reason"],
        "since": finding["since"],
        "opened": finding["since"],
        "deviation": float(evidence["deviation"]),
        "frozen": finding["suspects"] if finding["reason"] == "stuck" else [],
        "suspects": finding["suspects"],
    }
