"""Cells whose rows differ in a covariate, for rates and counts.

Under a link, a cell's mean of a covariate does not stand for its rows. So each cell is split into
parts whose rows agree, told apart by one more label that has no margins. The cell's own effect
becomes a term like any other, and the parts are pooled again when the fit is over.
"""

from __future__ import annotations

from collections.abc import Iterable

from hanova_spark.core.cells import n
from hanova_spark.core.expr import Expr, add_up, column
from hanova_spark.core.hashing import labels_key
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import label_column, source_column

PART = "part"
ROUNDING = 1e-9


def part_column(values: Iterable[str]) -> dict[str, Expr]:
    """The column that names each row's part by the hash of these values, if there are any."""
    return {PART: labels_key(names)} if (names := list(values)) else {}


def varies_within_cells(rows: Frame, count: int, roles: Roles) -> bool:
    """``rows`` holds sums. Hashes would not do: the values of saved cells have been rounded."""
    if not (names := list(roles.splitting_sources)):
        return False
    labels = roles.factors.labels
    sums = rows.sum_by(labels, cell_n=n, **{f"cell_{name}": column(name) for name in names})
    pairs = [(column(name) / n, column(f"cell_{name}") / column("cell_n")) for name in names]
    differs = add_up([abs(value - mean) > ROUNDING * abs(mean) for value, mean in pairs])
    return rows.join(sums, labels, count).totals(differs=differs)["differs"] > 0


def with_part_labels(rows: Frame, roles: Roles) -> Frame:
    label = label_column(len(roles.factors))
    return rows.assign(**{source_column(label): column(PART)}).with_labels(**{label: PART})
