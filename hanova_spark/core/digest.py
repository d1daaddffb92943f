"""A fingerprint of some rows, by which a checkpoint knows its data."""

from __future__ import annotations

from collections.abc import Iterable

from hanova_spark.core.expr import Expr, apply, column, hashed, uniform


def digest_sums(columns: Iterable[str]) -> dict[str, Expr]:
    """Small whole numbers drawn from each row, whose sums are exact in any order of rows."""
    row = hashed(*(hashed(column(name)) for name in columns))
    return {f"digest_{i}": apply("floor", uniform(row, i) * 2**18) for i in range(3)}
