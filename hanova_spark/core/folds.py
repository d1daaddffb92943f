"""Folds for cross-validation, kept as extra sums of the cell table so that rows are read once."""

from __future__ import annotations

from hanova_spark.core.expr import Expr, apply, column, hashed, labels_key, stack, uniform
from hanova_spark.core.options import Options
from hanova_spark.core.protocol import Frame


def fold_columns(options: Options) -> list[str]:
    folds = range(options.folds if options.lambdas == "cv" else 0)
    return [f"fold_{part}_{fold}" for part in ("n", "sum") for fold in folds]


def fold_sums(options: Options) -> tuple[Expr, Expr]:
    """Each cell's Σw and Σwy, with one column for each fold."""
    columns = list(map(column, fold_columns(options)))
    return stack(columns[: options.folds]), stack(columns[options.folds :])


def fold_of(identity: Expr, folds: int, *seed: int) -> Expr:
    return apply("floor", uniform(identity, *seed) * folds)


def deal(rows: Frame, options: Options) -> Frame:
    """Put each row in one fold, whatever the order of the rows. With units, a row is a unit."""
    if options.unit is not None:
        identity = labels_key(["unit"])
    else:
        # A hash of the values would keep all of a cell's equal ratings in one fold.
        rows = rows.numbered("place", options.cell_columns, order=["y", "n"])
        identity = hashed(labels_key(options.cell_columns), column("place"))
    rows = rows.assign(fold=fold_of(identity, options.folds, options.seed, -1))
    n, y = column("n"), column("y")
    shares = [part * column("fold").equals(k) for part in (n, n * y) for k in range(options.folds)]
    return rows.assign(**dict(zip(fold_columns(options), shares, strict=True)))
