"""The variances of estimates' errors, from a REML model's stored draws.

Within one draw, the errors of a row's effects add up, covariances and all. To their mean square
comes the variance that is known exactly: that of the row's own cell, of each margin never seen, and
of the slopes. For rates and counts, all of this is on the link scale.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, Operand, add_up, as_expr, clip, column
from hanova_spark.core.protocol import Frame, Lookup
from hanova_spark.core.survey_sums import in_fit
from hanova_spark.core.terms import Chain, Slope, Term, covariate_column
from hanova_spark.mixed.record import OWN_ALLOWANCE, RemlRecord, allowance_column
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.neighbours import Neighbours
from hanova_spark.model.summary.common import Summary
from hanova_spark.model.summary.mixed import MixedSummary

VARIANCES = ("drawn_variance", "exact_variance", "allowance")
WITH_BASE = ("with_base", "allowed_with_base")  # see weighted_means.Errors
DRAWS_PER_ROW_OF_LABELS = 20  # which take the same room in a join
LEAST_RELIANCE = 1e-12  # of a cell, so that it can divide
NEEDS_REML = "The paper's method gives no intervals. Fit the model with --method reml."

unseen_variance, unseen_allowance = column("unseen_variance"), column("unseen_allowance")
own_allowance = column(OWN_ALLOWANCE)


def require_draws(model: Model) -> RemlRecord:
    if not isinstance(model.summary, MixedSummary):
        raise HanovaError(NEEDS_REML)
    if not model.summary.has_intervals:
        why = "one cell" if model.summary.cells == 1 else "no draws. Fit it without --draws 0"
        raise HanovaError(f"The model gives no intervals: it has {why}.")
    return model.summary.reml


def effect_errors(record: RemlRecord) -> dict[str, float]:
    """The columns of draws and of allowances, each with its value for the intercept."""
    names = [*record.error_columns, *record.allowance_columns]
    return dict(zip(names, [*record.mean_errors, *record.allowances.values()], strict=True))


def intercept_errors(record: RemlRecord) -> dict[str, float]:
    """The same, and then what each of the slopes' errors does to the intercept."""
    errors = effect_errors(record)
    if (slopes := record.slopes) is not None:
        errors |= dict(zip(slopes.error_columns, slopes.mean_errors, strict=True))
    return errors


def slope_columns(record: RemlRecord) -> list[str]:
    return record.slopes.error_columns if record.slopes else []


def unshared_variance(record: RemlRecord) -> Expr:
    """What a group's error has beside the columns of ``intercept_errors``."""
    return abs(column("exact_variance") - add_up([column(k) ** 2 for k in slope_columns(record)]))


def has_own_allowances(model: Model) -> bool:
    """Whether the cells have them, as the levels of one factor."""
    return str(model.summary.options.factors.cell_term.id) in require_draws(model).allowances


def erring_terms(model: Model) -> dict[Term, float]:
    """The variances of the terms whose effects have errors, or an allowance for some."""
    record = require_draws(model)
    variances = record.by_term(model.summary.options.spec)
    return {J: v for J, v in variances.items() if v > 0 or str(J.id) in record.allowances}


def with_errors(model: Model, rows: Frame, are_seen: bool = False) -> Frame:
    """Add, for each draw, the error of the row's sum of effects; and the ``unseen_`` columns.

    Unless the rows ``are_seen`` cells, with their own covariates, they need their cells' columns
    if the model has random slopes.
    """
    record = require_draws(model)
    summary = model.summary
    starts = intercept_errors(record)
    names = list(starts)
    size = 1 + len(names) / DRAWS_PER_ROW_OF_LABELS
    lookups = []
    unseen, doubts = [], []
    for term, variance in erring_terms(model).items():
        table, count = model.effects(term, *names), summary.margin_count(term) * size
        if isinstance(term, Chain) and not are_seen:
            neighbours = Neighbours(model, term)
            rows = neighbours.added_to(rows)
            lookups += neighbours.lookups(table, count)
            own = neighbours.scaled(neighbours.own_share)
            unseen.append(own["shared"])
            doubts.append(own["doubt"])
            continue
        found = f"found_{term.id}"
        times: Operand = 1.0
        if isinstance(term, Slope):
            # The whole sum is later multiplied by the cell's reliance.
            kept = 1.0 if are_seen else cell_reliance(model)
            times = net_multiplier(summary, term, kept) / kept
            rows = rows.assign(**{f"times_{term.id}": times})
            times = column(f"times_{term.id}")
        lookups.append(Lookup(table, term.labels, count, found, times))
        unseen.append(variance * times**2 * column(found).is_missing())
    if has_own_allowances(model):
        labels = summary.options.factors.labels
        cell = summary.options.factors.cell_term
        of_cell = dict.fromkeys(names, as_expr(0.0)) | {allowance_column(cell.id): own_allowance}
        table = model.tables["cells"].assign(**of_cell).select(*labels, *of_cell)
        lookups.append(Lookup(table, labels, summary.cells * size, "found_cell"))
    rows = rows.add_matches(starts, lookups)
    return rows.assign(unseen_variance=add_up(unseen), unseen_allowance=add_up(doubts))


@dataclass(frozen=True)
class ErrorVariance:
    """The variance of an estimate's error, in the parts that an interval treats differently."""

    drawn: Expr
    exact: Expr
    allowance: Expr  # for the errors of the variances; it is no part of the standard error

    @classmethod
    def of_effects(cls, record: RemlRecord, prefix: str = "") -> ErrorVariance:
        """In a frame that has the columns of ``effect_errors``."""
        draws, allowances = (
            add_up([column(prefix + name) ** 2 for name in names])
            for names in (record.error_columns, record.allowance_columns)
        )
        return cls(draws / len(record.error_columns), as_expr(0.0), allowances)

    @classmethod
    def stored(cls) -> ErrorVariance:
        return cls(*map(column, VARIANCES))

    @property
    def columns(self) -> dict[str, Expr]:
        return dict(zip(VARIANCES, (self.drawn, self.exact, self.allowance), strict=True))

    def times(self, factor: Operand) -> ErrorVariance:
        return ErrorVariance(*(factor * part for part in self.columns.values()))

    def plus(self, *exact: Operand) -> ErrorVariance:
        return replace(self, exact=add_up([self.exact, *map(as_expr, exact)]))

    def allowing(self, more: Operand) -> ErrorVariance:
        return replace(self, allowance=self.allowance + more)


def reliance(own_variance: float, noise: Expr) -> Expr:
    """How much of a shrunk mean comes from what it is shrunk toward: all, if it has no data."""
    return (1 - own_variance / (own_variance + noise)).or_else(1.0)


def cell_reliance(model: Model) -> Expr:
    """That of a cell. If cells matter, the frame must come from ``with_cell_columns``."""
    summary = model.summary
    if not (record := summary.warm_start) or not summary.has_cell_effects:
        return as_expr(1.0)
    kept = reliance(record.cell_variance, record.noise_variance / cell_precision(model))
    return clip(kept, LEAST_RELIANCE, 1.0) if summary.options.spec.slopes else kept


def cell_precision(model: Model) -> Expr:
    """The noise variance over this is that of the cell's own mean, on the link scale."""
    spec = model.summary.options.spec
    return (
        in_fit(column("cell_n"), spec, "cell_")
        if spec.family.is_linear
        else column("cell_precision")
    )


def slope_errors(model: Model, kept: Operand) -> list[Expr]:
    """Independent errors of variance 1 that come from the slopes, and what each does to a row.

    A cell's own effect makes up for them, as far as the cell does not rely on the other terms.
    """
    if (slopes := model.summary.slopes) is None:
        return []
    distances = {j: _net_distance(model.summary, j, kept) for j in slopes.fitted}
    return [
        kept * column(name) + add_up([slopes.errors[j][i] * far for j, far in distances.items()])
        for i, name in enumerate(slopes.error_columns)
    ]


def net_multiplier(summary: Summary, term: Term, kept: Operand = 1.0) -> Expr:
    """What multiplies a term's effects in a row or, given its cell's reliance, their errors."""
    if not isinstance(term, Slope):
        return as_expr(1.0)
    assert summary.slopes is not None
    deviation = summary.slopes.deviations[term.covariate]
    return _net_distance(summary, term.covariate, kept) / deviation


def _net_distance(summary: Summary, covariate: int, kept: Operand) -> Expr:
    """That of a row's covariate from its centre, less what the cell's own effect makes up for."""
    assert summary.slopes is not None
    name, centre = covariate_column(covariate), summary.slopes.centres[covariate]
    if not (summary.has_cell_effects and isinstance(kept, Expr)):
        return column(name) - centre
    return column(name) - centre - (1 - kept) * (column(f"cell_{name}") - centre).or_else(0.0)
