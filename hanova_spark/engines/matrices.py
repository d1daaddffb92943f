"""The engines' sparse matrices: indicators of margins, and symmetric ones for the driver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import sparse

from hanova_spark.core.expr import Floats
from hanova_spark.core.protocol import Sparse
from hanova_spark.frames.local.codes import Codes, narrow


@dataclass(frozen=True)
class Indicators:
    """A sparse matrix of ones, stored as their column numbers alone. Slopes bring other values."""

    entries: Codes  # the columns of the ones, row after row
    starts: Codes | int  # where each row's entries start, or else how many every row has
    shape: tuple[int, int]
    values: Floats | None = None

    @classmethod
    def of_tables(cls, tables: Sequence[Codes], columns: int) -> Indicators:
        """Each row of each table lists the columns in which one row of the matrix has a 1."""
        shape = sum(map(len, tables)), columns
        if len(tables) == 1:
            return cls(narrow(tables[0].ravel()), tables[0].shape[1], shape)
        lengths = np.repeat([table.shape[1] for table in tables], [*map(len, tables)])
        entries = np.concatenate([np.empty(0, np.int32), *(table.ravel() for table in tables)])
        return cls(narrow(entries), np.cumsum(np.append(0, lengths), dtype=np.int32), shape)

    @classmethod
    def at(cls, rows: Codes, columns: Codes, shape: tuple[int, int]) -> Indicators:
        matrix = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)
        return cls(narrow(matrix.indices), matrix.indptr.astype(np.int32), shape)

    def matrix(self) -> Sparse:
        return sparse.csr_array(self._arrays(), self.shape)

    def transposed(self) -> Sparse:
        return sparse.csc_array(self._arrays(), self.shape[::-1])

    def _arrays(self) -> tuple[Floats, Codes, Codes]:
        count = len(self.entries)
        rows = self.shape[0]
        starts = self.starts
        if isinstance(starts, int):
            starts = _multiples(starts, rows.bit_length())[: rows + 1]
        values = _ones(count.bit_length())[:count] if self.values is None else self.values
        return values, self.entries.astype(np.int32, copy=False), starts


# These are shared by all matrices of about one size, which spares each product the making of them.
@cache
def _ones(power_of_two: int) -> Floats:
    return np.ones(2**power_of_two)


@lru_cache(32)
def _multiples(step: int, power_of_two: int) -> Codes:
    return np.arange(2**power_of_two, dtype=np.int32) * step


def symmetric(i: Codes, j: Codes, values: Floats, size: int) -> Sparse:
    """The matrix with these entries, of which each pair (i, j) and (j, i) is given once."""
    half = sparse.csr_array((np.where(i == j, values / 2, values), (i, j)), (size, size))
    return half + half.T
