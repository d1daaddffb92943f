"""The functions that the blocks engine runs on executors, from Arrow batches to Arrow batches.

Blocks travel between the JVM and Python as a few large binary values, since the cost of Spark's
rows is by the row.
"""

from __future__ import annotations

import gc
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from hanova_spark.engines.packed.disk_copies import MISSED, DiskCopies
from hanova_spark.engines.packed.packing import Block, Packing
from hanova_spark.engines.packed.passes import KEPT, Output, reduce_by_position
from hanova_spark.frames.local.frame import LocalFrame

Batches = Iterable[pa.RecordBatch]

CHUNK_ROWS = 1_000_000  # pooled at a time, which bounds a worker's memory


def deal_rows(packing: Packing, ids: Sequence[int], batches: Batches) -> Iterator[pa.RecordBatch]:
    """Pool rows into partial cells, and address each piece to its block."""
    for chunk in _chunks(batches, len):
        rows = LocalFrame.from_arrow(pa.Table.from_batches(chunk))
        for number, piece in packing.cut(rows):
            yield _row(ids[number], data=piece.pool(packing.labels, packing.sums))


def pack_blocks(packing: Packing, batches: Batches) -> Iterator[pa.RecordBatch]:
    """Merge each block's pieces, which arrive together, and pack it."""
    for number, rows in groupby(_rows(batches), key=lambda row: row["number"]):
        cells: list[LocalFrame] = []
        for pieces in _chunks((row["data"] for row in rows), lambda piece: piece.length):
            cells = [LocalFrame.union(*cells, *pieces).pool(packing.labels, packing.sums)]
        block = packing.pack(cells[0])
        yield _row(number, **{part: block[part] for part in packing.parts})


def run_task(
    task: Callable[[Block], Output],
    copies: DiskCopies,
    hows: Sequence[str],
    keeps: Sequence[str],
    batches: Batches,
) -> Iterator[pa.RecordBatch]:
    """One row for each block's note and kept values, then one for each position's partial sums."""
    _spare_the_collector()
    schema = output_schema(len(hows), keeps)
    partial = []
    for block in _rows(batches):
        if not copies.fill(block):
            yield _padded(_row(block["number"], note=MISSED), schema)
            continue
        output = task(block)
        kept = dict(zip(keeps, output.kept, strict=True))
        yield _padded(_row(block["number"], note=output.note, **kept), schema)
        partial.append(Output(output.positions, output.sums))
    positions, sums = reduce_by_position(partial, hows)
    columns = {f"sum_{j}": sums[:, j] for j in range(len(hows))}
    yield _padded(pa.record_batch({"position": positions, **columns}), schema)


def clear_copies(copies: DiskCopies, batches: Batches) -> Iterator[pa.RecordBatch]:
    copies.clear()
    yield from batches


def output_schema(sums: int, keeps: Sequence[str]) -> pa.Schema:
    return pa.schema(
        [
            ("number", pa.int32()),
            ("position", pa.int64()),
            *((name, pa.binary()) for name in ("note", *keeps)),
            *((f"sum_{j}", pa.float64()) for j in range(sums)),
        ]
    )


def make_pieces(task: Callable[[Block], LocalFrame], batches: Batches) -> Iterator[pa.RecordBatch]:
    for block in _rows(batches):
        yield _row(block["number"], data=task(block))


def unpack_pieces(batches: Batches) -> Iterator[pa.RecordBatch]:
    for row in _rows(batches):
        yield from row["data"].to_arrow().to_batches(max_chunksize=50_000)


@cache
def _spare_the_collector() -> None:
    """Spark collects garbage after each task, and walking the libraries can cost as much as it."""
    gc.collect()
    gc.freeze()


def _row(number: int, /, **values: Any) -> pa.RecordBatch:
    packed = {name: pa.array([_dump(name, value)], pa.binary()) for name, value in values.items()}
    return pa.record_batch({"number": pa.array([number], pa.int32()), **packed})


def _rows(batches: Batches) -> Iterator[dict[str, Any]]:
    for batch in batches:
        for i in range(batch.num_rows):
            yield {name: _load(name, batch[name][i]) for name in batch.schema.names}


def _dump(name: str, value: Any) -> bytes:
    # Kept values can be saved in a checkpoint folder, and nothing read from one is unpickled.
    if name.startswith(KEPT):
        return np.array(value.shape, np.int64).tobytes() + value.astype(float, copy=False).tobytes()
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def _load(name: str, value: pa.Scalar) -> Any:
    if name == "number":
        return value.as_py()
    if name.startswith(KEPT):
        words = np.frombuffer(value.as_buffer(), float)
        return words[2:].reshape(words[:2].view(np.int64))
    return pickle.loads(value.as_buffer())


def _padded(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    columns = [
        batch[field.name] if field.name in batch.schema.names else pa.nulls(len(batch), field.type)
        for field in schema
    ]
    return pa.record_batch(columns, schema=schema)


def _chunks(items: Iterable[Any], size: Callable[[Any], int]) -> Iterator[list[Any]]:
    chunk, rows = [], 0
    for item in items:
        chunk.append(item)
        rows += size(item)
        if rows >= CHUNK_ROWS:
            yield chunk
            chunk, rows = [], 0
    if rows:
        yield chunk
