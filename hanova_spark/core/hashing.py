"""Keys and random draws from hashes, so that they depend on no engine and no order of the rows."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import groupby

from hanova_spark.core.expr import Expr, apply, column, stack


def hashed(*parts: Expr | int) -> Expr:
    """A 64-bit hash of labels, whole numbers and other hashes, the same on every engine."""
    return apply("hash", *(p if isinstance(p, Expr) else Expr("integer", detail=p) for p in parts))


def labels_key(names: Iterable[str], *salt: int) -> Expr:
    return hashed(*salt, *(hashed(column(name)) for name in names))


def uniform(key: Expr, *seed: int) -> Expr:
    """A draw from (0, 1) that depends on the key and the seed alone."""
    return apply("uniform", hashed(key, *seed))


def signs(key: Expr, draws: Iterable[int], *seed: int) -> Expr:
    """A column of ±1 for each numbered draw. One hash serves 64 of them, a bit each."""
    words = [
        (word, [j % 64 for j in in_word]) for word, in_word in groupby(draws, lambda j: j // 64)
    ]
    return stack(
        Expr("signs", (hashed(key, *seed, word),), tuple(bits), len(bits), key.design)
        for word, bits in words
    )
