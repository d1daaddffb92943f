"""Random slopes: what multiplies their effects, and how a cell keeps what they need of its rows.

A slope's multiplier is its covariate, less the mean and over the deviation. So the slope's variance
is on the scale of the others, and its effects hardly bear on those of its term.

Where the covariate varies within a Gaussian cell, the fit needs the cell's sums of products of it
with the response and with each covariate. Any rows that have those sums will do. So the cell is cut
into *parts*, at most one more than there are such covariates, which a saved model keeps.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hanova_spark.core import survey_sums
from hanova_spark.core.cells import STATISTICS, extra_columns, n, ss
from hanova_spark.core.covariate_sums import Spread, cell_values
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, as_expr, column, where
from hanova_spark.core.fading import freshness
from hanova_spark.core.moments import Moments
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.protocol import Frame
from hanova_spark.core.splitting import PART
from hanova_spark.core.terms import covariate_column

ROUNDING = 1e-11  # of a covariate's size; a deviation below this is no variation


@dataclass(frozen=True)
class Standard:
    """The centre and the deviation of each covariate that has a random slope."""

    centres: Mapping[int, float]
    deviations: Mapping[int, float]

    @classmethod
    def of(cls, rows: Frame, spec: ModelSpec, moments: Mapping[str, Moments]) -> Standard:
        sloped = _sloped(spec)
        if not sloped:
            return cls({}, {})
        origin = [moments[spec.covariates[j]].mean for j in sloped]
        values = [cell_values(spec)[1 + j] for j in sloped]
        spread = Spread.of(rows.totals(**Spread.sums(n, values, origin)), origin)
        deviations = np.sqrt(abs(spread.products.diagonal()) / spread.weight)
        for j, centre, deviation in zip(sloped, spread.means, deviations, strict=True):
            if deviation <= ROUNDING * abs(centre):
                raise HanovaError(
                    f"The covariate {spec.covariates[j]!r} is constant, so it has no slopes. Take "
                    "it out of --slopes."
                )
        return cls(
            *(dict(zip(sloped, x.tolist(), strict=True)) for x in (spread.means, deviations))
        )

    @property
    def multipliers(self) -> dict[int, Expr]:
        """In a table of sums."""
        return {
            j: (column(covariate_column(j)) / n - centre) / self.deviations[j]
            for j, centre in self.centres.items()
        }


def in_parts(rows: Frame, count: int, spec: ModelSpec) -> Frame:
    """The parts of the cells of ``count`` rows of sums, each of which has one value of a slope.

    Take a column t of the Cholesky factor of a cell's sums of products. Two halves of the cell's
    weight w, at its means ± t/√w, have the sums tt'. One half is a part. The other takes the next
    column, and the last keeps the rest of the cell's rows and of its sum of squares.
    """
    labels = spec.factors.labels
    sums = [*extra_columns(spec), *survey_sums.survey_columns(spec)]
    cells = rows.pool(labels, sums).cached()
    values = cell_values(spec)
    sloped, places = [1 + j for j in _sloped(spec)], range(len(values))
    means = {f"mean_{i}": value for i, value in enumerate(values)}
    joined = rows.join(cells.assign(**means).select(*labels, *means), labels, count)
    gaps = [value - column(mean) for mean, value in zip(means, values, strict=True)]
    names = {(s, i): f"products_{s}_{i}" for s in sloped for i in places}
    of_cells = joined.sum_by(labels, **{k: n * gaps[s] * gaps[i] for (s, i), k in names.items()})
    left = cells.join(of_cells, labels, count)
    left = left.assign(**{f"whole_{s}": column(names[s, s]) for s in sloped})

    parts = []
    counts = ["rows", *(["survey_total"] if spec.has_survey_weights else [])]
    for number, s in enumerate(sloped):
        squares = column(names[s, s])
        least = ROUNDING * column(f"whole_{s}") + n * (ROUNDING * values[s]) ** 2
        root = where(squares > least, abs(squares) ** 0.5, 0.0)
        left = left.assign(**{f"t_{i}": column(names[s, i]) / root for i in places})
        t = [column(f"t_{i}") for i in places]
        varies = t[s] > 0

        def half(sign: float, t: list[Expr] = t, varies: Expr = varies) -> dict[str, Expr]:
            share = where(varies, 0.5, 1.0)
            moved = [value + sign * step / n**0.5 for value, step in zip(values, t, strict=True)]
            columns = {name: share * column(name) for name in ("n", *sums)} | {"y": moved[0]}
            return columns | {covariate_column(j): share * n * x for j, x in enumerate(moved[1:])}

        one_row = dict.fromkeys(counts, freshness(spec))
        parts.append(left.where(varies).assign(**half(1) | one_row, ss=0.0, **_part(number + 1)))
        rest = {name: column(name) - varies * freshness(spec) for name in counts}
        rest |= {name: column(name) - t[i] * t[j] for (i, j), name in names.items()}
        left = left.assign(
            **half(-1) | rest, ss=where(ss > t[0] ** 2, ss - t[0] ** 2, 0.0)
        ).cached()
    columns = [*labels, *STATISTICS, *sums, PART]
    others = (each.select(*columns) for each in parts)
    return left.assign(**_part(0)).select(*columns).union(*others).materialised()


def _part(number: int) -> dict[str, Expr]:
    return {PART: as_expr(number).whole()}


def _sloped(spec: ModelSpec) -> list[int]:
    return sorted({slope.covariate for slope in spec.slopes})
