"""The synthetic tables that the speed benchmarks fit."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

SPEED_LEVELS = (10_000, 50, 7, 24)
EVENT_LEVELS = (500, 5, 24)

Codes = Sequence[NDArray[np.int64]]


def speed_table(cells: int, levels: Sequence[int] = SPEED_LEVELS, seed: int = 0) -> pa.Table:
    """Distinct cells whose levels are drawn by rank^-0.7 and tied to the first factor's."""
    rng = np.random.default_rng(seed)
    found = np.empty(0, np.int64)
    while len(found) < cells:
        codes = [_popular(rng, count, cells // 2 + 1) for count in levels]
        tied = [
            (code + codes[0]) % count for code, count in zip(codes[1:], levels[1:], strict=True)
        ]
        found = np.sort(np.concatenate([found, np.ravel_multi_index([codes[0], *tied], levels)]))
        found = found[np.diff(found, prepend=-1) > 0]
    return with_response(np.unravel_index(rng.permutation(found)[:cells], levels), rng)


def event_rows(rows: int, seed: int) -> pa.Table:
    """Raw rows of three skewed text factors, a weight, and the first factor again with accents."""
    rng = np.random.default_rng(seed)
    codes = [_popular(rng, count, rows) for count in EVENT_LEVELS]
    effects = np.random.default_rng(0)  # the same in every part
    y = rng.normal(size=rows)
    for k, sd in [(1, 1.0), (2, 0.5)]:
        for term in combinations(range(len(codes)), k):
            drawn = effects.normal(0, sd, [EVENT_LEVELS[i] for i in term])
            y += drawn[tuple(codes[i] for i in term)]

    def labels(word: str, factor: int) -> pa.Array:
        return pa.array([f"{word} {i}" for i in range(EVENT_LEVELS[factor])]).take(codes[factor])

    factors = {word: labels(word, i) for i, word in enumerate(("city", "device", "hour"))}
    weight = rng.lognormal(size=rows)
    return pa.table({**factors, "accented": labels("Orléans", 0), "w": weight, "y": y})


def with_response(codes: Codes, rng: np.random.Generator, order: int = 2) -> pa.Table:
    """Add weights n, and a response with main effects of sd 1 and interactions of sd 0.5."""
    n = np.ceil(rng.lognormal(1, 1.5, len(codes[0])))
    y = rng.normal(size=len(n)) / np.sqrt(n)
    for k, sd in [(1, 1.0), (2, 0.5)][:order]:
        for term in combinations(codes, k):
            y += rng.normal(0, sd, [code.max() + 1 for code in term])[term]
    factors = {chr(ord("a") + i): code.astype(np.int32) for i, code in enumerate(codes)}
    return pa.table({**factors, "n": n, "y": y})


def _popular(rng: np.random.Generator, levels: int, size: int) -> NDArray[np.int64]:
    share = np.arange(1, levels + 1) ** -0.7
    return rng.permutation(np.repeat(np.arange(levels), rng.multinomial(size, share / share.sum())))
