"""Reading a small local table in this process."""

from __future__ import annotations

import json
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyarrow import csv

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.rows import Table
from hanova_spark.engines.local.frame import local_table
from hanova_spark.engines.local.values import to_arrow
from hanova_spark.io.dialect import Dialect
from hanova_spark.io.files import LocalFiles, local_path
from hanova_spark.io.source import Source

HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
BLOCK_BYTES = 16 * 2**20  # the longest CSV row


def read_local(source: Source) -> Table:
    sizes = LocalFiles().list(source.path)
    kind = source.format_of(sizes)
    names = [name for name, size in sizes.items() if size]
    if not names:
        raise HanovaError(f"The input {source.path} is empty: it has no rows.")
    parts = {name: _read_part(local_path(source.path), name, kind) for name in names}
    first = parts[names[0]]
    for name, part in parts.items():
        if kind == "csv" and sorted(part.column_names) != sorted(first.column_names):
            raise HanovaError(
                f"In {source.path}, {name} has the columns {part.column_names}, but {names[0]} "
                f"has {first.column_names}. Give every file the same columns."
            )
    try:
        table = (
            pa.concat_tables(parts.values(), promote_options="permissive")
            if len(parts) > 1
            else first
        )
    except pa.ArrowException as error:
        raise HanovaError(f"The files of {source.path} do not fit together: {error}") from None
    return local_table(table.column_names, table.columns, table.num_rows)


def _read_part(root: Path, name: str, kind: str) -> pa.Table:
    file = root / name
    try:
        table = _READERS[kind](file)
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        rule = " It must be UTF-8, with commas, a header and equally many fields in every row."
        raise HanovaError(
            f"Cannot read {file} as {kind}: {error}.{rule * (kind == 'csv')}"
        ) from None
    for folder in name.split("/")[:-1]:
        key, is_partition, value = map(unquote, folder.partition("="))
        if is_partition and key not in table.column_names:
            label = pa.scalar(None if value == HIVE_NULL else value, pa.string())
            table = table.append_column(key, pa.repeat(label, table.num_rows))
    return table


def _read_csv(file: Path) -> pa.Table:
    dialect = Dialect()
    reading = csv.ReadOptions(use_threads=False, block_size=BLOCK_BYTES, encoding=dialect.encoding)
    parsing = csv.ParseOptions(**dialect.arrow_options())
    with csv.open_csv(file, reading, parsing) as opened:
        as_text = dict.fromkeys(opened.schema.names, pa.string())
    converting = csv.ConvertOptions(
        column_types=as_text, null_values=[""], strings_can_be_null=True
    )
    return csv.read_csv(file, reading, parsing, converting)


def _read_json(file: Path) -> pa.Table:
    # Arrow's reader refuses a column that mixes 3 and "3", and turns some text into times.
    with pa.input_stream(file) as stream:
        lines = stream.read().decode("utf-8-sig").split("\n")
    records = []
    for number, line in enumerate(lines, 1):
        try:
            records += [json.loads(line)] if line.strip() else []
            if records and not isinstance(records[-1], dict):
                raise ValueError("it is not an object")
        except ValueError as error:
            raise HanovaError(
                f"Line {number} of {file} is not valid JSON Lines: {error}. "
                "Each line must hold one JSON object."
            ) from None
    names = dict.fromkeys(name for record in records for name in record)
    return pa.table(
        {name: _json_column([record.get(name) for record in records]) for name in names}
    )


def _json_column(values: list[object]) -> pa.Array:
    if any(isinstance(value, list | dict) for value in values):
        return pa.array(values)
    if all(isinstance(v, float | None) or (type(v) is int and abs(v) < 2**53) for v in values):
        return pa.array(values)
    return to_arrow(np.array(values, dtype=object))


def _read_parquet(file: Path) -> pa.Table:
    from pyarrow import parquet

    return parquet.ParquetFile(file, coerce_int96_timestamp_unit="us").read()


def _read_orc(file: Path) -> pa.Table:
    from pyarrow import orc

    return orc.ORCFile(file).read()


_READERS = {"csv": _read_csv, "json": _read_json, "parquet": _read_parquet, "orc": _read_orc}
