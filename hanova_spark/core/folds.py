"""Folds for cross-validation, kept as extra sums of the cell table so that rows are read once."""

from __future__ import annotations

from hanova_spark.core.expr import (
    Expr,
    add_up,
    apply,
    column,
    hashed,
    labels_key,
    stack,
    uniform,
    where,
)
from hanova_spark.core.options import Options
from hanova_spark.core.protocol import Frame

EXACT_TRIALS = 6

n, y, frequency = map(column, ("n", "y", "frequency"))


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
    has_copies = options.frequency is not None and options.unit is None
    if options.unit is not None:
        identity = labels_key(["unit"])
    else:
        # A hash of the values would keep all of a cell's equal ratings in one fold.
        order = ["y", "n", *["frequency"] * has_copies]
        rows = rows.numbered("place", options.cell_columns, order)
        identity = hashed(labels_key(options.cell_columns), column("place"))
    if has_copies:
        rows, shares = _deal_copies(rows.assign(identity=identity), options)
    else:
        rows = rows.assign(fold=fold_of(identity, options.folds, options.seed, -1))
        shares = [column("fold").equals(k) for k in range(options.folds)]
    sums = [part * share for part in (n, n * y) for share in shares]
    return rows.assign(**dict(zip(fold_columns(options), sums, strict=True)))


def _deal_copies(rows: Frame, options: Options) -> tuple[Frame, list[Expr]]:
    """Each fold's share of a row's copies, as if each copy chose its fold alone.

    A table of counts has one row for each response in a cell. Holding out all of a row's copies
    would hold out all the ones and keep all the zeros.
    """
    left, rows = column("undealt"), rows.assign(undealt=frequency)
    for k in range(options.folds - 1):
        draws = [uniform(column("identity"), options.seed, -1, k, i) for i in range(EXACT_TRIALS)]
        rows = rows.assign(**{f"copies_{k}": _binomial(left, 1 / (options.folds - k), draws)})
        rows = rows.assign(undealt=left - column(f"copies_{k}"))
    copies = [*(column(f"copies_{k}") for k in range(options.folds - 1)), left]
    return rows, [each / frequency for each in copies]


def _binomial(trials: Expr, chance: float, draws: list[Expr]) -> Expr:
    """Exact for as many trials as there are uniform draws, and the normal approximation beyond."""
    exact = add_up([(trials > i) * (u < chance) for i, u in enumerate(draws)])
    z = (add_up(draws) - len(draws) / 2) * (12 / len(draws)) ** 0.5
    rough = apply("floor", trials * chance + z * (trials * (chance * (1 - chance))) ** 0.5 + 0.5)
    clipped = (abs(rough) - abs(rough - trials) + trials) / 2
    return where(trials > len(draws), clipped, exact)
