"""Folders as Spark, Hive and Delta Lake write them: columns in the folders' names, and files that hold no rows."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from monitor.errors import InputError

UNCOMMITTED = "_temporary"

_PARTITION = re.compile(r"([^\W\d][\w.%-]*)=(.*)")
_NULL = "__HIVE_DEFAULT_PARTITION__"
_BOOKKEEPING = re.compile(
    rf"{UNCOMMITTED}|_(delta_log|change_data|spark_metadata|SUCCESS|(common_)?metadata|(committed|started)_\w+)"
)
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(\.\d{10}\.\d{10})?\.parquet")
_ADVICE = "Export its rows as plain Parquet files first."


def folder_columns(folders: Sequence[str]) -> dict[str, str | None]:
    """What folders such as unit=WTG%2001 say of every row below them."""
    matches = filter(None, map(_PARTITION.fullmatch, folders))
    return {unquote(match[1]): None if match[2] == _NULL else unquote(match[2]) for match in matches}


def decoded(folder: str) -> str:
    return unquote(folder) if _PARTITION.fullmatch(folder) else folder


def is_bookkeeping(parts: Sequence[str]) -> bool:
    """Whether a path leads to a writer's log, or to rows that it has not committed."""
    return any(map(_BOOKKEEPING.fullmatch, parts))


def current_files(paths: Sequence[Path]) -> list[Path]:
    """Without those that a Delta table has removed or never added. Tables of other such kinds are refused."""
    table_of = cache(_table_around)
    files_of = cache(_files_of_delta_table)

    def is_current(path: Path) -> bool:
        table = table_of(path.parent)
        return table is None or path in files_of(table)

    return [path for path in paths if is_current(Path(os.path.abspath(path)))]


def _table_around(folder: Path) -> Path | None:
    for above in (folder, *folder.parents):
        if os.path.isdir(above / "_delta_log"):
            return above
        is_iceberg = above.name == "data" and any((above.parent / "metadata").glob("*.metadata.json"))
        if is_iceberg or os.path.isdir(above / ".hoodie"):
            kind = "an Iceberg" if is_iceberg else "a Hudi"
            raise InputError(f"{above} is part of {kind} table, whose files hold deleted rows too. {_ADVICE}")
    return None


def _files_of_delta_table(table: Path) -> set[Path]:
    """See PROTOCOL.md of Delta Lake: the latest action on each path decides."""
    added: dict[str, dict[str, Any]] = {}
    settings: dict[str, str] = {}
    try:
        for actions in _versions(table / "_delta_log"):
            for action in actions:
                if action.get("remove"):
                    added.pop(action["remove"]["path"], None)
                if action.get("metaData"):
                    settings = dict(action["metaData"].get("configuration") or {})
                if action.get("sidecar"):
                    raise ValueError("its checkpoint has sidecar files")
            added |= {action["add"]["path"]: action["add"] for action in actions if action.get("add")}
        if any(action.get("deletionVector") for action in added.values()):
            raise ValueError("it marks single rows as deleted")
        if settings.get("delta.columnMapping.mode", "none") != "none":
            raise ValueError("its files have other names for the columns")
    except (ValueError, LookupError, TypeError, AttributeError, OSError) as error:
        raise InputError(f"{table} is a Delta table that can't be read: {error}. {_ADVICE}") from None
    return {table / unquote(path) for path in added}


def _versions(log: Path) -> Iterator[list[dict[str, Any]]]:
    """The actions of the latest checkpoint, and then those of each later commit."""
    from pyarrow.parquet import ParquetFile

    names = sorted(path.name for path in log.iterdir())
    checkpoints = list(filter(None, map(_CHECKPOINT.fullmatch, names)))
    version = int(checkpoints[-1][1]) if checkpoints else -1
    for part in (match[0] for match in checkpoints if int(match[1]) == version):
        yield ParquetFile(log / part).read().to_pylist()
    for commit in (match for match in map(_COMMIT.fullmatch, names) if match and int(match[1]) > version):
        version += 1
        if int(commit[1]) != version:
            raise ValueError(f"its log lacks version {version}")
        yield [json.loads(line) for line in (log / commit[0]).read_text(encoding="utf-8").splitlines() if line.strip()]
