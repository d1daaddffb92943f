"""Folds for cross-validation, kept as extra sums of the cell table so that rows are read once."""

from __future__ import annotations

from collections.abc import Sequence

from hanova_spark.core.expr import Expr, add_up, apply, column, stack, where
from hanova_spark.core.hashing import hashed, labels_key, uniform
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.protocol import Frame

EXACT_TRIALS = 6

n, y, frequency = map(column, ("n", "y", "frequency"))


def fold_columns(spec: ModelSpec) -> list[str]:
    folds = range(spec.folds if spec.lambdas == "cv" else 0)
    return [f"fold_{part}_{fold}" for part in ("n", "sum") for fold in folds]


def fold_sums(spec: ModelSpec) -> tuple[Expr, Expr]:
    """Each cell's Σw and Σwy, with one column for each fold."""
    columns = list(map(column, fold_columns(spec)))
    return stack(columns[: spec.folds]), stack(columns[spec.folds :])


def identified(
    rows: Frame, group: str | None, labels: Sequence[str], order: Sequence[str]
) -> tuple[Frame, Expr]:
    """What decides each row's fold: its group or, with none, its place in its cell.

    A hash of the row's values would keep all of a cell's equal ratings in one fold.
    """
    if group is not None:
        return rows, labels_key([group])
    return rows.numbered("place", labels, order), hashed(labels_key(labels), column("place"))


def fold_of(identity: Expr, folds: int, *seed: int) -> Expr:
    return apply("floor", uniform(identity, *seed) * folds)


def deal(rows: Frame, spec: ModelSpec, seed: int) -> Frame:
    """Put each row in one fold, whatever the order of the rows. With units, a row is a unit."""
    has_copies = "frequency" in rows.columns and not spec.has_units
    order = ["y", "n", "frequency"] if has_copies else ["y", "n"]
    rows, identity = identified(
        rows, "unit" if spec.has_units else None, spec.factors.labels, order
    )
    if has_copies:
        rows, shares = _deal_copies(rows.assign(identity=identity), spec, seed)
    else:
        rows = rows.assign(fold=fold_of(identity, spec.folds, seed, -1))
        shares = [column("fold").equals(k) for k in range(spec.folds)]
    sums = [part * share for part in (n, n * y) for share in shares]
    return rows.assign(**dict(zip(fold_columns(spec), sums, strict=True)))


def _deal_copies(rows: Frame, spec: ModelSpec, seed: int) -> tuple[Frame, list[Expr]]:
    """Each fold's share of a row's copies, as if each copy chose its fold alone.

    A table of counts has one row for each response in a cell. Holding out all of a row's copies
    would hold out all the ones and keep all the zeros.
    """
    left = column("undealt")
    rows = rows.assign(undealt=frequency)
    for k in range(spec.folds - 1):
        draws = [uniform(column("identity"), seed, -1, k, i) for i in range(EXACT_TRIALS)]
        rows = rows.assign(**{f"copies_{k}": _binomial(left, 1 / (spec.folds - k), draws)})
        rows = rows.assign(undealt=left - column(f"copies_{k}"))
    copies = [*(column(f"copies_{k}") for k in range(spec.folds - 1)), left]
    return rows, [each / frequency for each in copies]


def _binomial(trials: Expr, chance: float, draws: list[Expr]) -> Expr:
    """Exact for as many trials as there are uniform draws, and the normal approximation beyond."""
    exact = add_up([(trials > i) * (u < chance) for i, u in enumerate(draws)])
    z = (add_up(draws) - len(draws) / 2) * (12 / len(draws)) ** 0.5
    rough = apply("floor", trials * chance + z * (trials * (chance * (1 - chance))) ** 0.5 + 0.5)
    clipped = (abs(rough) - abs(rough - trials) + trials) / 2
    return where(trials > len(draws), clipped, exact)
