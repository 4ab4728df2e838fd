"""What `score` or `backtest` printed, as tables. All times are seconds since 1970."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

DAY = 86_400


def seconds(times: pd.Series) -> pd.Series:
    """Times that name no zone are UTC, and numbers are seconds already."""
    if pd.api.types.is_numeric_dtype(times):
        return times.astype(float)
    moments = pd.to_datetime(times, utc=True, format="ISO8601")
    return (moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds()


def midnight(date: str) -> float:
    return pd.Timestamp(date, tz="UTC").timestamp()


def read_table(path: Path) -> pd.DataFrame:
    return pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)


def read_tables(paths: Sequence[Path]) -> pd.DataFrame:
    return pd.concat(map(read_table, paths), ignore_index=True)


def stem(path: Path) -> str:
    """The file's name less all its extensions, which names its unit if nothing else does."""
    return path.name.partition(".")[0]


@dataclass(frozen=True)
class Scored:
    folder: Path

    @cached_property
    def listed(self) -> dict:
        """All of --json."""
        return json.loads((self.folder / "stdout").read_text())

    @property
    def log(self) -> str:
        return (self.folder / "stderr").read_text()

    def table(self, name: str, columns: list[str], times: Sequence[str] = ()) -> pd.DataFrame:
        """One of the lists in --json."""
        table = pd.DataFrame(self.listed.get(name, []), columns=[*columns, *times])
        return table.assign(**{column: seconds(table[column]) for column in times})

    @cached_property
    def diagnoses(self) -> pd.DataFrame:
        """In the order of their opening. `suspect` is the first one's field, and `offset` its size."""
        columns = ["id", "unit", "targets", "basis", "suspects", "movements", "cause", "severity", "summary"]
        table = self.table("diagnoses", columns, ["opened", "since", "closed"])
        first = [own[0] if own else {} for own in table["suspects"]]
        table["suspect"] = pd.Series([own.get("field") for own in first], dtype=object)
        table["offset"] = pd.Series([own.get("offset") for own in first], dtype=float)
        return table

    @cached_property
    def notifications(self) -> pd.DataFrame:
        """The list `alerts`. `opened` is each one's time, and an incident's `unit` is None."""
        table = self.table("alerts", ["id", "unit", "field", "severity", "summary"], ["time"])
        return table.rename(columns={"time": "opened"})

    @cached_property
    def alerts(self) -> pd.DataFrame:
        """The first notification of each cause, with the `targets` that the cause came to have."""
        causes = [*self.listed["diagnoses"], *self.listed.get("incidents", [])]
        first = self.notifications.drop_duplicates("id")
        return first.assign(targets=first["id"].map({own.get("id"): own["targets"] for own in causes}))

    @cached_property
    def verdicts(self) -> pd.DataFrame:
        """In the order of their opening. `suspect` is the first one."""
        columns = ["unit", "target", "reason", "basis", "suspects"]
        table = self.table("verdicts", columns, ["opened", "since", "closed"])
        table["suspect"] = pd.Series([own[0] if own else None for own in table["suspects"]], dtype=object)
        return table

    @cached_property
    def records(self) -> pd.DataFrame:
        """All of --records. `scored` and `flagged` tell of the status."""
        table = pd.read_parquet(self.folder / "records.parquet")
        table["time"] = seconds(table["time"])
        table["scored"] = table["status"].isin(["normal", "flagged"])
        table["flagged"] = table["status"] == "flagged"
        return table

    def percent_flagged(self, without: Sequence[str] = ()) -> float:
        """Of the scored records of all targets, ``without`` those of some units."""
        units = self.table("units", ["unit", "scored", "flagged"])
        units = units[~units["unit"].isin(without)]
        return 100 * units["flagged"].sum() / units["scored"].sum()

    def sentences(self) -> list[str]:
        lines = [f"Alert, {own['time']}, {own['severity']}: {own['summary']}." for own in self.listed.get("alerts", [])]
        for own in [*self.listed.get("incidents", []), *self.listed["diagnoses"]]:
            what = ", ".join(own[key] for key in ("unit", "basis", "severity") if key in own)
            lines.append(f"{what}, {own['opened']} to {own['closed'] or 'the end'}: {own['summary']}.")
        return lines
