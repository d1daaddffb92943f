from dataclasses import replace

import pytest

from hanova_spark.frames.local.frame import to_arrow_table
from hanova_spark.io.read_local import read_local
from hanova_spark.io.source import Source

# For a case that the quick tests take through Spark in another form.
SLOW_ON_SPARK = pytest.mark.parametrize(
    "place", ["local", pytest.param("spark", marks=pytest.mark.integration)], indirect=True
)


def read(place, path, ordered=False, **given):
    source = Source(str(path), **given)
    if place.spark is None:
        return read_local(source)
    from hanova_spark.io.read_spark import read_spark

    return read_spark(source, place.spark, ordered)


def contents(place, path, **given):
    """The names and then the rows, in the order of the input."""
    table = read(place, path, ordered=True, **given)
    if table.order:
        table = replace(table, frame=table.frame.sorted(*table.order))
    columns = [column.to_pylist() for column in to_arrow_table(table).columns]
    return [list(table.names), *map(list, zip(*columns, strict=True))]


def saved(folder, content, name="t.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
