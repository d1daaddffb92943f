"""Cells by how much data they hold, and how far the model moves them from their raw means."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from hanova_spark.core.cells import n, rows, y
from hanova_spark.core.expr import Expr, add_up, column
from hanova_spark.core.hashing import labels_key, uniform
from hanova_spark.core.protocol import Frame
from hanova_spark.model.fitted import Model

MAX_BANDS = 12
SAMPLE_GROUPS = 4
CELLS_PER_GROUP = 400


@dataclass(frozen=True)
class Band:
    """The cells whose amount of data is over ``above`` and at most ``up_to``."""

    above: float
    up_to: float
    cells: int
    movement: float  # the mean distance from raw mean to estimate


@dataclass(frozen=True)
class Cell:
    labels: tuple[str, ...]  # in the order of the factors' names
    amount: float
    raw: float
    estimate: float


@dataclass(frozen=True)
class Sample:
    """Some cells from a run of neighbouring bands."""

    above: float
    up_to: float
    cells: list[Cell]


def weight_bands(model: Model) -> list[Band]:
    """From the lightest cell's band to the heaviest's, with any empty ones between."""
    cells = model.tables["cells"]
    amount = _amount(model)
    edges = _edges(_least(cells, amount), -_least(cells, 0 - amount))
    banded = cells.assign(band=add_up([amount > edge for edge in edges[1:-1]]))
    sums = banded.sum_by(["band"], cells=1.0, moved=abs(y - column("estimate"))).records()
    found = {round(s["band"]): (round(s["cells"]), s["moved"] / s["cells"]) for s in sums}
    return [
        Band(above, up_to, *found.get(i, (0, math.nan)))
        for i, (above, up_to) in enumerate(pairwise(edges))
    ]


def sample_cells(model: Model, bands: Sequence[Band]) -> list[Sample]:
    """As many light cells as heavy ones, drawn by a hash so that every engine draws the same."""
    labels = model.summary.options.factors.labels
    amount = _amount(model)
    filled = [band for band in bands if band.cells]
    count = min(SAMPLE_GROUPS, len(filled))
    runs = [filled[i * len(filled) // count : (i + 1) * len(filled) // count] for i in range(count)]
    cells = model.tables["cells"].assign(
        amount=amount,
        run=add_up([amount > run[-1].up_to for run in runs[:-1]]),
        draw=uniform(labels_key(labels)),
    )
    # Twice the share that is needed passes, so that only a few cells have to be ranked.
    shares = [2 * CELLS_PER_GROUP / sum(band.cells for band in run) for run in runs]
    share = add_up([column("run").equals(i) * each for i, each in enumerate(shares)])
    drawn = (
        cells.where(column("draw") < share)
        .select(*labels, "amount", "y", "estimate", "run", "draw")
        .numbered("place", ["run"], ["draw"])
        .where(column("place") < CELLS_PER_GROUP + 1)
        .records()
    )
    samples = [Sample(run[0].above, run[-1].up_to, []) for run in runs]
    for row in sorted(drawn, key=lambda row: row["place"]):
        cell = Cell(tuple(row[label] for label in labels), row["amount"], row["y"], row["estimate"])
        samples[round(row["run"])].cells.append(cell)
    return samples


def _amount(model: Model) -> Expr:
    # As in evaluation: a cell of units is better described by their number than by its precision.
    return n if model.summary.options.roles.unit is None else rows


def _least(cells: Frame, value: Expr) -> float:
    return cells.assign(value=value).select("value").sorted("value").limit(1).records()[0]["value"]


def _edges(least: float, most: float) -> list[float]:
    """0, then powers of 2, or of 4, 8 and so on, that span the amounts."""
    first, last = _power_reaching(least), _power_reaching(most)
    step = max(1, math.ceil((last - first) / (MAX_BANDS - 1)))
    return [0.0, *(2.0**power for power in range(first, last + step, step))]


def _power_reaching(amount: float) -> int:
    fraction, power = math.frexp(amount)  # exact, where log2 may round across an edge
    return power - (fraction == 0.5)
