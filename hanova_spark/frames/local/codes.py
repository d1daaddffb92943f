"""Labels as integer codes into a dictionary, and grouping by those codes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Codes: TypeAlias = NDArray[Any]
Labels: TypeAlias = Any  # a pyarrow.DictionaryArray of distinct strings, with int32 codes


def encode(texts: pa.Array | pa.ChunkedArray) -> Labels:
    if pa.types.is_dictionary(texts.type):
        texts = texts.cast(texts.type.value_type)
    encoded = pc.dictionary_encode(texts)
    if isinstance(encoded, pa.ChunkedArray):
        encoded = encoded.combine_chunks()
    return pa.DictionaryArray.from_arrays(encoded.indices, encoded.dictionary.cast(pa.string()))


def from_codes(codes: Codes, dictionary: pa.Array) -> Labels:
    """A negative code stands for null."""
    nulls = codes < 0 if len(codes) and codes.min() < 0 else None
    indices = pa.array(codes.astype(np.int32, copy=False), mask=nulls)
    return pa.DictionaryArray.from_arrays(indices, dictionary, safe=False)


def codes_of(labels: Labels) -> Codes:
    indices = labels.indices
    return (indices.fill_null(-1) if indices.null_count else indices).to_numpy()


def recode(labels: Labels, dictionary: pa.Array) -> Codes:
    """The labels' codes in another dictionary, and -1 for those that it lacks."""
    positions = pc.index_in(labels.dictionary, value_set=dictionary).fill_null(-1).to_numpy()
    return np.append(positions, -1)[codes_of(labels)]


def compact(labels: Labels) -> Labels:
    """The same labels, none of them null, with the unused ones dropped from the dictionary."""
    codes = codes_of(labels)
    groups, members = group([codes])
    return from_codes(groups, labels.dictionary.take(codes[members]))


def concatenate(parts: Sequence[Labels]) -> Labels:
    return pa.chunked_array(parts).unify_dictionaries().combine_chunks()


def group(columns: Sequence[Codes]) -> tuple[Codes, Codes]:
    """Number the distinct combinations of codes. Returns each row's number, and a row of each."""
    rows = len(columns[0])
    combined, span = np.zeros(rows, np.int64), 1
    for codes in columns if rows else ():
        least = int(codes.min())
        size = int(codes.max()) - least + 1
        if span * size >= 2**62:
            combined, span = _renumber(combined, span)
        combined *= size
        combined += codes
        combined -= least
        span *= size
    numbers, count = _renumber(combined, span)
    members = np.empty(count, np.intp)
    members[numbers] = np.arange(rows)
    return numbers, members


def _renumber(values: Codes, span: int) -> tuple[Codes, int]:
    if span > 4 * len(values):
        numbers, distinct = pd.factorize(values)
        return numbers, len(distinct)
    seen = np.zeros(span, bool)
    seen[values] = True
    ranks = np.cumsum(seen) - 1
    return ranks[values], int(ranks[-1]) + 1
