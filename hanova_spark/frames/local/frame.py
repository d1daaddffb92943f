"""A frame in this process. It keeps the order of its rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hanova_spark.core.expr import Expr, Floats, Operand, as_expr
from hanova_spark.core.protocol import Lookup
from hanova_spark.core.table import Table, input_columns
from hanova_spark.frames.local import codes
from hanova_spark.frames.local.codes import Codes
from hanova_spark.frames.local.conversion import as_labels, as_numbers, to_arrow
from hanova_spark.frames.local.evaluate import Evaluator

ROWS_IN_CACHE = 65_536


@dataclass(frozen=True)
class LocalFrame:
    """Numbers are NumPy arrays with NaN for missing; labels are Arrow dictionary arrays."""

    data: Mapping[str, Any]
    length: int

    @classmethod
    def from_arrow(cls, table: pa.Table) -> LocalFrame:
        """A table of labels and numbers that this package made."""
        data = {
            name: values.to_numpy() if pa.types.is_primitive(values.type) else codes.encode(values)
            for name, values in zip(table.column_names, table.columns, strict=True)
        }
        return cls(data, table.num_rows)

    def to_arrow(self) -> pa.Table:
        return pa.table({name: _plain(values) for name, values in self.data.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        """Frames travel between executors pickled, so constants, counts and codes are small."""
        return _unpickled, ({name: _packed(each) for name, each in self.data.items()}, self.length)

    @property
    def columns(self) -> list[str]:
        return list(self.data)

    def select(self, *names: str) -> LocalFrame:
        return LocalFrame({name: self.data[name] for name in names}, self.length)

    def with_columns(self, columns: Mapping[str, Any]) -> LocalFrame:
        return LocalFrame({**self.data, **columns}, self.length)

    def take(self, rows: Codes) -> LocalFrame:
        return LocalFrame({name: _take(data, rows) for name, data in self.data.items()}, len(rows))

    def pieces(self, size: int) -> Iterator[LocalFrame]:
        """In order, and at least one."""
        for start in range(0, max(self.length, 1), size):
            yield self.take(np.arange(start, min(start + size, self.length)))

    def values(self, operand: Operand) -> Any:
        expr = as_expr(operand)
        if expr.op == "column":
            return self.data[expr.detail]
        if expr.op == "where" and all(map(self._is_labels, expr.args[1:])):
            condition, *choices = map(self.values, expr.args)
            places = np.arange(self.length) + np.where(condition > 0, 0, self.length)
            return codes.concatenate(choices).take(places)
        return Evaluator(self.length, lambda leaf: self.data[leaf.detail]).full(expr)[:, 0]

    def assign(self, **columns: Operand) -> LocalFrame:
        return self.with_columns({name: self.values(value) for name, value in columns.items()})

    def with_labels(self, **sources: str) -> LocalFrame:
        return self.with_columns({alias: as_labels(self.data[s]) for alias, s in sources.items()})

    def with_numbers(self, **sources: str) -> LocalFrame:
        return self.with_columns({alias: as_numbers(self.data[s]) for alias, s in sources.items()})

    def is_nested(self, name: str) -> bool:
        values = self.data[name]
        return isinstance(values, pa.Array | pa.ChunkedArray) and pa.types.is_nested(values.type)

    def is_duration(self, name: str) -> bool:
        kind = getattr(self.data[name], "type", pa.null())
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        return pa.types.is_duration(kind) or pa.types.is_interval(kind)

    def where(self, condition: Expr) -> LocalFrame:
        chosen = self.values(condition) > 0
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def join(
        self, other: LocalFrame, on: Sequence[str], rows: float | None = None, only: Operand = 1.0
    ) -> LocalFrame:
        groups, members = self._groups_after(other, on)
        partner = np.full(len(members), -1)
        partner[groups[: other.length]] = np.arange(other.length)
        found = np.where(self.values(only) > 0, partner[groups[other.length :]], -1)
        added = [name for name in other.columns if name not in on]
        return self.with_columns(
            {name: _take_or_missing(other.data[name], found) for name in added}
        )

    def add_matches(self, starts: Mapping[str, float], lookups: Sequence[Lookup]) -> LocalFrame:
        sums = np.tile([*starts.values()], (self.length, 1))
        found = {}
        for table, on, _, name, times in lookups:
            numbered = table.select(*on).with_columns({"match": np.arange(table.length)})
            match = self.select(*on).join(numbered, on).data["match"]
            values = np.column_stack([np.append(table.data[each], 0.0) for each in starts])
            matched = values[np.nan_to_num(match, nan=-1).astype(int)]
            if isinstance(times, Expr) or times != 1:
                matched *= self.values(times)[:, None]
            sums += matched
            found[name] = 0 * match + 1
        return self.with_columns(dict(zip(starts, sums.T, strict=True)) | found)

    def join_neighbours(
        self,
        other: LocalFrame,
        on: Sequence[str],
        at: str,
        rows: float | None = None,
        longest: float | None = None,
    ) -> LocalFrame:
        theirs, mine = np.split(self._groups_after(other, on)[0].astype(np.int64), [other.length])
        names = [name for name in other.columns if name not in on]
        ties = [other.data[name] for name in names if isinstance(other.data[name], np.ndarray)]
        order = np.lexsort([*reversed(ties), other.data[at], theirs])
        steps = np.sort(other.data[at])

        def keys(groups: Codes, values: Floats) -> Codes:
            return groups * (len(steps) + 1) + np.searchsorted(steps, values, "right")

        stored = keys(theirs, other.data[at])[order]
        after = np.searchsorted(stored, keys(mine, self.data[at]), "right")
        added: dict[str, Any] = {}
        for side, place in (("before", after - 1), ("after", after)):
            found = np.append(order, -1)[place]
            found[(np.append(theirs, -1)[found] != mine) | np.isnan(self.data[at])] = -1
            added |= {f"{side}_{k}": _take_or_missing(other.data[k], found) for k in names}
        return self.with_columns(added)

    def running_sums(self, keys: Sequence[str], order: str, **values: Expr) -> LocalFrame:
        ranking = np.argsort(self.data[order])
        groups = self._groups(keys)[0][ranking]
        sums = {name: np.empty(self.length) for name in values}
        for name, value in values.items():
            sums[name][ranking] = pd.Series(self.values(value)[ranking]).groupby(groups).cumsum()
        return self.with_columns(sums)

    def sum_by(self, keys: Sequence[str], **values: Operand) -> LocalFrame:
        groups, heads = self._grouped(keys)
        sums = {name: _sums(groups, _zero_if_missing(self.values(v))) for name, v in values.items()}
        return heads.with_columns(sums)

    def pool(self, keys: Sequence[str], sums: Sequence[str] = ()) -> LocalFrame:
        groups, members = self._groups(keys)
        if len(members) == self.length:
            return self.select(*keys, "n", "y", "rows", "ss", *sums)
        n, y = self.data["n"], self.data["y"]
        total = _sums(groups, n)
        # Sums of differences from a member stay accurate under a huge offset.
        anchor = y[members]
        difference = y - anchor[groups]
        shift = _sums(groups, n * difference) / total
        between = n * (difference - shift[groups]) ** 2
        pooled = {
            "n": total,
            "y": anchor + shift,
            "rows": _sums(groups, self.data["rows"]),
            "ss": _sums(groups, self.data["ss"] + between),
        }
        added = {name: _sums(groups, self.data[name]) for name in sums}
        return self.select(*keys).take(members).with_columns(pooled | added)

    def numbered(self, name: str, keys: Sequence[str], order: Sequence[str]) -> LocalFrame:
        groups, _ = self._groups(keys)
        ranking = np.lexsort([*(self.data[column] for column in reversed(order)), groups])
        sizes = np.bincount(groups)
        places = np.empty(self.length, np.int64)
        places[ranking] = np.arange(self.length) - np.repeat(np.cumsum(sizes) - sizes, sizes) + 1
        return self.with_columns({name: places})

    def union(self, *others: LocalFrame) -> LocalFrame:
        frames = [self, *others]
        examples = {name: values for frame in frames for name, values in frame.data.items()}
        data = {}
        for name, example in examples.items():
            parts = [
                frame.data[name]
                if name in frame.data
                else _take_or_missing(example, np.full(frame.length, -1))
                for frame in frames
            ]
            is_numeric = isinstance(example, np.ndarray)
            data[name] = np.concatenate(parts) if is_numeric else codes.concatenate(parts)
        return LocalFrame(data, sum(frame.length for frame in frames))

    def cross(self, other: LocalFrame) -> LocalFrame:
        mine, theirs = np.divmod(np.arange(self.length * other.length), max(other.length, 1))
        return self.take(mine).with_columns(other.take(theirs).data)

    def sorted(self, *order: str) -> LocalFrame:
        keys = [(name, "ascending") for name in order]
        rows = pc.sort_indices(self.select(*order).to_arrow(), keys)
        return self.take(rows.to_numpy().astype(np.int64))  # NumPy 1 takes no unsigned rows

    def limit(self, rows: int) -> LocalFrame:
        return self.take(np.arange(min(rows, self.length)))

    def cached(self) -> LocalFrame:
        return self

    def materialised(self) -> LocalFrame:
        return self

    def describing(self, text: str) -> AbstractContextManager[None]:
        return nullcontext()

    def fetch(self, other: Any) -> LocalFrame:
        return other if isinstance(other, LocalFrame) else other.to_local()

    def totals(self, **values: Operand) -> dict[str, float]:
        totals = dict.fromkeys(values, 0.0)
        for start in range(0, self.length, ROWS_IN_CACHE):
            rows = slice(start, min(start + ROWS_IN_CACHE, self.length))
            some = Evaluator(rows.stop - start, lambda leaf: self.data[leaf.detail][rows])  # noqa: B023
            for name, value in values.items():
                with np.errstate(all="ignore"):  # rows are summed before their checks are read
                    totals[name] += float(np.nansum(some.full(as_expr(value))))
        return totals

    def records(self) -> list[dict[str, Any]]:
        return self.to_arrow().to_pylist()

    def _is_labels(self, expr: Expr) -> bool:
        return expr.op == "column" and isinstance(self.data[expr.detail], pa.DictionaryArray)

    def _groups(self, keys: Sequence[str]) -> tuple[Codes, Codes]:
        columns = [
            np.unique(values, return_inverse=True)[1]
            if isinstance(values, np.ndarray)
            else codes.codes_of(values)
            for values in self.select(*keys).data.values()
        ]
        return codes.group(columns or [np.zeros(self.length, np.int64)])

    def _groups_after(self, other: LocalFrame, on: Sequence[str]) -> tuple[Codes, Codes]:
        """The groups of the other's rows, followed by those of these."""
        both = [
            np.concatenate(
                [codes.codes_of(theirs), codes.recode(self.data[key], theirs.dictionary)]
            )
            for key, theirs in other.select(*on).data.items()
        ]
        return codes.group(both or [np.zeros(other.length + self.length, np.int64)])

    def _grouped(self, keys: Sequence[str]) -> tuple[Codes, LocalFrame]:
        groups, members = self._groups(keys)
        return groups, self.select(*keys).take(members)


def local_table(names: Sequence[str], columns: Sequence[Any], length: int) -> Table:
    """A user's columns, each an Arrow or NumPy array or a pandas Series."""
    data = dict(zip(input_columns(len(names)), map(to_arrow, columns), strict=True))
    return Table(tuple(names), LocalFrame(data, length))


def to_arrow_table(table: Table) -> pa.Table:
    """A result that is small, or is in this process already."""
    frame = table.frame.select(*input_columns(len(table.names)))
    return frame.to_arrow().rename_columns(list(table.names))


def _sums(groups: Codes, values: Floats) -> Floats:
    return np.bincount(groups, weights=values).astype(float, copy=False)


def _zero_if_missing(values: Floats) -> Floats:
    return np.where(np.isnan(values), 0.0, values)


def _is_constant(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.strides == (0,) and len(values) > 0


def _packed(values: Any) -> Any:
    if isinstance(values, pa.DictionaryArray) and not values.null_count:
        return codes.narrow(codes.codes_of(values)), values.dictionary
    if _is_constant(values):
        return values[0]
    if isinstance(values, np.ndarray) and values.dtype == float and _starts_whole(values):
        with np.errstate(invalid="ignore"):
            counts = values.astype(np.uint32)
        if (counts == values).all():
            return [codes.narrow(counts)] if counts.any() else values[0]
    return values


def _starts_whole(values: Floats) -> bool:
    return len(values) > 0 and values[0].is_integer() and values[-1].is_integer()


def _unpickled(packed: Mapping[str, Any], length: int) -> LocalFrame:
    def column(values: Any) -> Any:
        if isinstance(values, list):
            return values[0].astype(float)
        if isinstance(values, tuple):
            return codes.from_codes(*values)
        return np.broadcast_to(values, length) if isinstance(values, np.generic) else values

    return LocalFrame({name: column(values) for name, values in packed.items()}, length)


def _take(values: Any, rows: Codes) -> Any:
    # NumPy would first write out a repeated constant in full.
    return np.broadcast_to(values[0], len(rows)) if _is_constant(values) else values.take(rows)


def _take_or_missing(values: Any, rows: Codes) -> Any:
    """Rows of a column, where row -1 is missing."""
    if isinstance(values, np.ndarray):
        return np.append(values, np.nan)[rows]
    return codes.from_codes(np.append(codes.codes_of(values), -1)[rows], values.dictionary)


def _plain(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return pa.array(np.ascontiguousarray(values), from_pandas=True)
    return values.dictionary_decode() if isinstance(values, pa.DictionaryArray) else values
