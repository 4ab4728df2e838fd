"""Takes tables and paths as the data of a workflow. A table is written as Parquet, and so read just as a file is."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Protocol, TypeAlias

import pyarrow as pa
from pyarrow.parquet import write_table

from monitor.errors import InputError


class Table(Protocol):
    """A DataFrame of pandas or Polars, a table of Arrow, or anything else that gives an Arrow stream."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Source: TypeAlias = Table | str | os.PathLike[str]
Data: TypeAlias = Source | Sequence[Source] | Mapping[str, Table]  # a mapping has a table for each unit

_NO_FILE_NAME = re.compile(r"^[._]|[/\\\0%]|^$")


@contextmanager
def as_paths(data: Data, time_field: str | None = None) -> Iterator[list[Path]]:
    """``time_field`` is the name for an index of times that has none. The files last as long as the context."""
    with TemporaryDirectory(prefix="fleet-monitor-") as directory:
        paths = []
        for name, source in _named(data):
            if isinstance(source, str | os.PathLike):
                paths.append(Path(source).expanduser())
            else:
                paths.append(Path(directory, f"{name}.parquet"))
                write_table(_as_arrow(source, name, time_field or "time"), paths[-1], compression="none")
        try:
            yield paths
        except InputError as error:
            text = re.sub(rf"{re.escape(directory)}/(.*?)\.parquet", r"\1", str(error))
            raise InputError(text) from None


def _named(data: Data) -> list[tuple[str, Any]]:
    """Without a column for the unit, a table's name is its unit's."""
    named: list[tuple[str, Any]]
    if isinstance(data, Mapping):
        named = [(str(name), table) for name, table in data.items()]
        if bad := [name for name, table in named if _NO_FILE_NAME.search(name) or isinstance(table, str | os.PathLike)]:
            raise InputError(f"{bad[0]!r}: a dict has a table for each unit, under a name that a file could have.")
    elif isinstance(data, list | tuple | Iterator):
        named = [(f"table {number}", source) for number, source in enumerate(data, 1)]
    else:
        named = [("table", data)]
    if not named:
        raise InputError("No data was given.")
    return named


def _as_arrow(source: Any, name: str, time_field: str) -> Any:
    if hasattr(source, "collect") and type(source).__module__.startswith("polars"):
        source = source.collect()
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        table = _from_pandas(source, time_field)
    elif hasattr(source, "__arrow_c_stream__") and not hasattr(source, "dtype"):
        table = pa.table(source)
    else:
        raise InputError(f"{name} is a {type(source).__name__}. Give a pandas, Polars or Arrow table, or a path.")
    if repeated := [column for column in table.column_names if table.column_names.count(column) > 1]:
        raise InputError(f"{name} has several columns named {repeated[0]!r}.")
    return pa.table(list(map(_plain, table.columns)), table.column_names)


def _from_pandas(frame: Any, time_field: str) -> Any:
    """Each level of the index is a column too, if it has a name or holds times."""
    names = [".".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    columns = [frame.iloc[:, place] for place in range(len(names))]
    for place, name in enumerate(frame.index.names):
        level = frame.index.get_level_values(place)
        level = level.to_timestamp() if hasattr(level, "to_timestamp") else level
        if name is None and level.dtype.kind in "Mm":
            name = time_field
        if name is not None and str(name) not in names:
            names.append(str(name))
            columns.append(level.to_series())
    return pa.table(list(map(_pandas_column, columns)), names)


def _pandas_column(series: Any) -> Any:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers and words are mixed, as they may be in a CSV file
        return pa.array(series.astype(str), mask=series.isna().to_numpy())


def _plain(column: Any) -> Any:
    """In a type that Parquet has, and that the reader takes."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        values = [_plain(chunk.dictionary).take(chunk.indices) for chunk in column.chunks]
        return pa.chunked_array(values) if values else pa.nulls(0)
    if pa.types.is_duration(kind):
        return (
            column.cast(pa.int64()).to_numpy(zero_copy_only=False)
            / {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
        )
    return column.cast(pa.large_string()) if kind == pa.string_view() else column
