"""Parquet. A nested struct gives dotted names."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from monitor.errors import InputError
from monitor.ingest.cells import Coded, Compact, Timestamps
from monitor.ingest.files.tables.chunks import Chunk, Wanted
from monitor.ingest.files.tables.selection import Header, Selection


def read_parquet(stream: BinaryIO, source: str, wanted: Wanted) -> Iterator[Chunk]:
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    try:
        file = ParquetFile(stream, coerce_int96_timestamp_unit="us")
        header = _flat(pa.Table.from_batches([], file.schema_arrow)).column_names
        selection = Selection(Header(header), wanted, source)
        names = list({header[at] for at in selection.columns})
        # Spark and Hive write this older type in UTC, though it names no zone.
        in_utc = {column.path for column in file.schema if column.physical_type == "INT96"}
        row = 1
        for part in file.iter_batches(selection.chunk_rows, columns=names, use_threads=False):
            table = _flat(pa.Table.from_batches([part]))
            columns = {
                at: _column(table[header[at]].combine_chunks(), header[at] in in_utc) for at in selection.columns
            }
            yield from selection.chunks(columns, np.arange(row, row + len(table)))
            row += len(table)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a readable Parquet file: {error}") from None


def _flat(table: Any) -> Any:
    import pyarrow as pa

    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    return table


def _numbers(array: Any) -> np.ndarray:
    """``to_numpy`` loads pandas, which takes longer than reading a small file. Only nulls need it."""
    return array.to_numpy(zero_copy_only=False) if array.null_count else np.from_dlpack(array)


def _column(column: Any, in_utc: bool) -> list[Any] | np.ndarray | Compact:
    import pyarrow as pa

    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        numbers = _numbers(column)
        # Nulls turn integers into floats, which can't hold a long id or a count of nanoseconds.
        rounded = pa.types.is_integer(column.type) and column.null_count and (np.abs(numbers) > 2**53).any()
        return column.to_pylist() if rounded else numbers
    if pa.types.is_nested(column.type):
        return [None] * len(column)
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
        moments = _numbers(column) if column.null_count else _numbers(column.cast(pa.int64())).view("datetime64[us]")
        return Timestamps(moments, has_zone=in_utc or column.type.tz is not None)
    if pa.types.is_dictionary(column.type) or column.type in (pa.string(), pa.large_string()):
        coded = column.dictionary_encode()
        # A file's dictionary may be far longer than what these rows use of it.
        used = coded.indices.dictionary_encode(null_encoding="encode")
        return Coded(coded.dictionary.take(used.dictionary).to_pylist(), _numbers(used.indices))
    return column.to_pylist()
