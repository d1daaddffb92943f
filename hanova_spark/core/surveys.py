"""From survey weights on any scale to the weights of a fit.

Each cell's weights w are multiplied by a scale k. With k = Σw / Σw², they add up to Kish's
effective sample size. One k for the whole table would deny an oversampled state its rows. One from
each cell alone would undo the weights where cells are small, since a lone row would always get 1.

So k starts as the table's. The levels of each factor in turn, and then the cells, move its
logarithm toward their own by Bühlmann's credibility m / (m + ν). Here m is a group's rows, and ν
is the variance of ln w within groups over that between them. Weights that the factors decide, as
in strata, thus drop out of the fit, and the others keep their force.

A row of weight kw is no more precise for it, just as one that has faded is no less: see fading.py.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hanova_spark.core.cells import extra_columns, n, rows, ss, y
from hanova_spark.core.covariate_sums import Spread, cell_values
from hanova_spark.core.expr import Expr, column, exp, ln
from hanova_spark.core.fading import TWICE_FADED, freshness, reweighted
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.protocol import Frame
from hanova_spark.core.splitting import PART
from hanova_spark.core.survey_sums import (
    SCALE,
    log_squares,
    logs,
    squares,
    survey_columns,
    total,
)
from hanova_spark.core.terms import Term

MOST_CREDIBILITY_CONSTANT = 200.0  # rows; a larger group's own effective size is well known
ROUNDING = 1e-10  # of the variance of ln w

scale = column(SCALE)


@dataclass(frozen=True)
class Survey:
    spec: ModelSpec
    cells: Frame  # their labels, their scale, and the sums that a fit does not hand back
    count: int
    overall_scale: float
    mean: float  # of the response, by the survey weights

    @classmethod
    def of(cls, frame: Frame, spec: ModelSpec) -> Survey:
        """``frame`` holds rows or cells, with the sums of survey_sums.py."""
        labels = spec.factors.labels
        names = ["n", "rows", TWICE_FADED, *survey_columns(spec)]
        cells = frame.sum_by(labels, weighted=n * y, **{name: column(name) for name in names})
        cells = cells.materialised()
        whole = cells.totals(count=1.0, n=n, squares=squares, weighted=column("weighted"))
        overall = whole["n"] / whole["squares"]
        cells = cells.assign(**{SCALE: overall})
        sizes = {label: cells.sum_by([label], n=n).totals(count=1.0)["count"] for label in labels}
        for label in sorted(labels, key=sizes.__getitem__):
            cells = _rescaled(cells, [label], sizes[label])
        if len(labels) > 1:
            cells = _rescaled(cells, labels, whole["count"])
        left = cells.totals(n=scale * n, squares=scale**2 * squares)
        cells = cells.assign(**{SCALE: scale * (left["n"] / left["squares"])})
        cells = cells.select(*labels, SCALE, *names[1:]).materialised()
        return cls(spec, cells, round(whole["count"]), overall, whole["weighted"] / whole["n"])

    def scaled(self, frame: Frame, spread: Spread | None) -> tuple[Frame, Spread | None]:
        """The rows for the fit, and their spread.

        A spread is known only for the whole table. So with one, all that lies within the cells
        takes the overall scale.
        """
        spec = self.spec
        labels = spec.factors.labels
        if spread is not None:
            keys = [name for name in frame.columns if name in (*labels, PART)]
            frame = frame.pool(keys, [*extra_columns(spec), *survey_columns(spec)])
        joined = frame.join(self.cells.select(*labels, SCALE), labels, self.count).cached()
        if spread is None:
            return as_fitted(joined, spec).select(*frame.columns), None
        k = self.overall_scale
        within = {"fit_ss": k * ss, "df": k * (total - freshness(spec))}
        fitted = as_fitted(joined.assign(**within), spec)
        fitted = fitted.assign(ss=column("fit_ss"), rows=column("df") + freshness(spec))
        origin = spread.means.tolist()
        before, after = (
            Spread.of(each.totals(**Spread.sums(n, cell_values(spec), origin)), origin)
            for each in (joined, fitted)
        )
        products = after.products + k * (spread.products - before.products)
        return fitted.select(*frame.columns), replace(after, products=products)

    def restored(self, tables: dict[str, Frame]) -> dict[str, Frame]:
        """A fit's tables, with their weights in the survey's unit again."""
        spec = self.spec
        labels = spec.factors.labels
        own = [name for name in self.cells.columns if name not in labels]
        cells = tables["cells"]
        cells = cells.select(*(name for name in cells.columns if name not in own))
        cells = cells.join(cells.fetch(self.cells), labels, self.count)
        values = [*spec.covariate_columns, *own]
        sums = [name for name in ("n", "ss", *extra_columns(spec)) if name not in values]
        plain = {name: column(name) / scale for name in sums}
        if spec.family.is_linear and spec.covariates:
            plain["ss"] = ss / self.overall_scale
        cells = cells.assign(**plain).materialised()
        first, *others = (
            cells.sum_by([label], n=n).assign(term=Term([factor]).id)
            for factor, label in enumerate(labels)
        )
        levels = first.union(*others).assign(term=column("term").whole())
        levels = levels.select("term", *labels, "n").materialised()
        return tables | {"cells": cells, "levels": levels}


def as_fitted(cells: Frame, spec: ModelSpec) -> Frame:
    """Cells that have their scale, with the weights of the fit."""
    if not spec.has_survey_weights:
        return cells
    return reweighted(cells.assign(rows=total), scale, spec)


def _rescaled(cells: Frame, keys: Sequence[str], count: float) -> Frame:
    """Move the scale of each group of cells toward that which gives it its effective size."""
    shift = ln(scale)
    groups = cells.sum_by(
        keys,
        rows=rows,
        fit_n=scale * n,
        fit_squares=scale**2 * squares,
        survey_logs=logs + shift * rows,
        survey_log_squares=log_squares + shift * (2 * logs + shift * rows),
    ).cached()
    own: Expr = ln(column("fit_n") / column("fit_squares"))
    step = exp(own * rows / (rows + _credibility_constant(groups)))
    moved = cells.join(groups.assign(step=step).select(*keys, "step"), keys, count)
    return moved.assign(**{SCALE: scale * column("step")}).select(*cells.columns).materialised()


def _credibility_constant(groups: Frame) -> float:
    """ν, from an analysis of the variance of ln w."""
    sums = groups.totals(
        count=1.0, rows=rows, sizes=rows**2, logs=logs, means=logs**2 / rows, squares=log_squares
    )
    size, count = sums["rows"], sums["count"]
    if count < 2 or size <= count:
        return MOST_CREDIBILITY_CONSTANT
    within = (sums["squares"] - sums["means"]) / (size - count)
    if within < ROUNDING:
        return 0.0
    excess = sums["means"] - sums["logs"] ** 2 / size - (count - 1) * within
    constant = within * (size - sums["sizes"] / size)
    return constant / max(excess, constant / MOST_CREDIBILITY_CONSTANT) if constant > 0 else 0.0
