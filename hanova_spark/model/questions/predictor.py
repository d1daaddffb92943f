"""From a model's effects to the link, the mean, the standard error and the bounds.

Every question gets these here, for a row or for a weighted group, so that they agree. Under a link,
a mean is averaged over the error of the link, and bounds are drawn on the link scale, so that they
stay in range.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hanova_spark.core.cells import n
from hanova_spark.core.expr import Expr, Operand, add_up, as_expr, column, exp
from hanova_spark.core.protocol import Frame
from hanova_spark.core.survey_sums import in_fit
from hanova_spark.families.family import Family
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions import intervals, lookup
from hanova_spark.model.questions.intervals import COLUMNS, Interval
from hanova_spark.model.questions.new_amounts import NewAmount
from hanova_spark.model.questions.new_counts import NewCount
from hanova_spark.model.questions.standard_errors import (
    WITH_BASE,
    ErrorVariance,
    intercept_errors,
    require_draws,
)

LINK_STEPS = 3


@dataclass(frozen=True)
class Prediction:
    frame: Frame  # the rows, joined to the model
    parts: lookup.Parts
    link: Expr
    mean: Expr
    derivative: Expr  # of the mean by the link


@dataclass(frozen=True)
class Step:
    """One of the things that a prediction adds to the intercept."""

    name: str  # of its column in an explanation
    order: int  # the cell and the unit come after the highest
    effect: Expr
    variance: Operand = 0.0  # what it adds to that of the link


@dataclass(frozen=True)
class Predictor:
    model: Model  # whose tables live beside the rows

    @property
    def family(self) -> Family:
        return self.model.summary.family

    def of_rows(self, rows: Frame, with_cells: bool = True, stepwise: bool = True) -> Prediction:
        """The arguments are those of ``lookup.look_up``."""
        rows, parts = lookup.look_up(self.model, rows, with_cells, stepwise)
        if self.family.is_linear:
            return Prediction(rows, parts, parts.link, parts.link, as_expr(1.0))
        of_new_cell = add_up([*lookup.variances_left(self.model).values()])
        variance = parts.cell_variance.or_else(of_new_cell)
        rows = rows.assign(link=parts.link, link_variance=variance)
        mean, derivative = self.family.averaged(column("link"), column("link_variance"))
        rows = rows.assign(mean=mean, derivative=derivative)
        return Prediction(rows, parts, column("link"), column("mean"), column("derivative"))

    def bounds_of_rows(
        self, prediction: Prediction, weight: Expr, size: Expr, interval: Interval
    ) -> tuple[Frame, dict[str, Expr]]:
        """For the mean of each row's cell or unit, or for the response of the row itself.

        That row has this weight, and these trials or this exposure.
        """
        model = self.model
        knows_unit = "unit" in prediction.parts.last_steps
        rows = intervals.with_row_errors(model, prediction.frame, knows_unit)
        if not interval.for_observation:
            return rows, self._bounds(prediction.link, prediction.derivative, interval)
        if self.family.is_linear:
            noise = intervals.observation_variance(model, weight, knows_unit)
            rows = rows.assign(**ErrorVariance.stored().plus(noise).columns)
            return rows, interval.bounds(model, prediction.link)
        return self.bounds_of_totals(rows, weight, size, prediction.mean, interval)

    def bounds_of_totals(
        self, rows: Frame, weight: Expr, size: Expr, mean: Expr, interval: Interval
    ) -> tuple[Frame, dict[str, Expr]]:
        """For a frame with each ``link``, its ``derivative`` and its ``ErrorVariance``."""
        kind = NewAmount if self.family.is_amount else NewCount
        count = kind(self.family, require_draws(self.model), weight, size, mean)
        of_link, _, reach = interval.bounds(self.model, as_expr(0.0)).values()
        std_error = count.std_error(column("derivative") * of_link)
        rows, ends = count.bounds(rows, column("link"), reach, interval.normal_quantile)
        return rows, dict(zip(COLUMNS, [std_error, *ends], strict=True))

    def bounds_of_means(self, means: Frame, interval: Interval) -> tuple[Frame, dict[str, Expr]]:
        """For a frame with each ``estimate`` and its ``ErrorVariance`` on the response's scale."""
        means = self.on_link_scale(means)
        return means, self._bounds(column("link"), column("derivative"), interval)

    def on_link_scale(self, means: Frame) -> Frame:
        """Add each group's ``link`` and ``derivative``, and make its errors those of the link.

        A group counts as a row with its estimate and its ``link_variance``.
        """
        if self.family.is_linear:
            return means.assign(link=column("estimate"), derivative=1.0)
        derivative = column("derivative")
        means = self.with_links(means, column("link_variance"))
        shared = {*intercept_errors(require_draws(self.model)), *WITH_BASE}
        scaled = {name: column(name) / derivative for name in means.columns if name in shared}
        return means.assign(**ErrorVariance.stored().times(1 / derivative**2).columns, **scaled)

    def _bounds(self, link: Expr, derivative: Expr, interval: Interval) -> dict[str, Expr]:
        std_error, *ends = interval.bounds(self.model, link).values()
        bounds = [derivative * std_error, *map(self.family.inverse, ends)]
        return dict(zip(COLUMNS, bounds, strict=True))

    def with_cell_gradients(self, cells: Frame) -> Frame:
        """Add each cell's ``gradient``: n times the derivative of its estimate by the link."""
        if self.family.is_linear:
            return cells.assign(gradient=n)
        record = require_draws(self.model)
        if record.split_cells and self.family.is_canonical and not record.overdispersion:
            # Only the precision still tells how the rates of the cell's rows differed.
            spec = self.model.summary.options.spec
            return cells.assign(gradient=column("precision") * n / in_fit(n, spec))
        return self.with_cell_links(cells).assign(gradient=n * column("derivative"))

    def with_cell_links(self, cells: Frame) -> Frame:
        """Add the ``link`` at which a row's prediction would be its cell's estimate."""
        return self.with_links(cells, column("variance"))

    def with_links(self, rows: Frame, variance: Expr) -> Frame:
        """Add the ``link`` whose mean over this variance is the ``estimate``, and ``derivative``.

        Newton's method runs on the link of the mean, which is nearly straight.
        """
        family = self.family
        link, mean, derivative = map(column, ("link", "mean", "derivative"))
        wanted = family.link(column("estimate"))
        averaged = dict(zip(("mean", "derivative"), family.averaged(link, variance), strict=True))
        step = (wanted - family.link(mean)) * family.derivative(mean) / derivative
        rows = rows.assign(link=wanted).assign(**averaged)
        for _ in range(LINK_STEPS):
            rows = rows.assign(link=link + step).assign(**averaged)
        return rows

    def steps(self, parts: lookup.Parts) -> list[Step]:
        """The offset, the covariates, each term, the cell and the unit."""
        summary = self.model.summary
        changes: dict[object, Expr] = {}
        if not self.family.is_linear:
            before = lookup.smeared_variances(summary)
            left = lookup.variances_left(self.model)
            changes = {term: left[term] - before[term] for term in left}
            changes["cell"] = column("link_variance") - add_up([*left.values()])
        steps = [Step(name, 1, part) for name, part in lookup.numeric_parts(summary).items()]
        for term, effect in parts.effects.items():
            name = f"effect_{summary.term_name(term)}"
            steps.append(Step(name, term.order, effect.or_else(0.0), changes.get(term, 0.0)))
        last = summary.options.spec.order + 1
        for name, effect in parts.last_steps.items():
            steps.append(Step(f"{name}_effect", last, effect, changes.get(name, 0.0)))
        return steps

    def means_after(
        self, rows: Frame, runs: Mapping[str, Sequence[Step]], prefix: str = ""
    ) -> tuple[Frame, dict[str, Expr]]:
        """The mean after each of these runs of steps. ``prefix`` keeps two calls' columns apart."""
        summary = self.model.summary
        links = {
            name: add_up([summary.intercept, *(step.effect for step in run)])
            for name, run in runs.items()
        }
        if self.family.is_linear:
            return rows, links
        whole = sum(lookup.smeared_variances(summary).values())
        sums: dict[str, Expr] = {}
        means: dict[str, Expr] = {}
        for i, (name, run) in enumerate(runs.items()):
            link, variance = f"{prefix}link_after_{i}", f"{prefix}variance_after_{i}"
            sums[link] = links[name]
            sums[variance] = abs(add_up([whole, *(step.variance for step in run)]))
            means[f"{prefix}mean_after_{i}"], _ = self.family.averaged(
                column(link), column(variance)
            )
        return rows.assign(**sums).assign(**means), dict(zip(runs, map(column, means), strict=True))

    @property
    def no_change(self) -> Expr:
        """What ``changes`` would give for a step that does nothing."""
        return as_expr(0.0 if self.family.is_linear else 1.0)

    def changes(self, rows: Frame, steps: Sequence[Step]) -> tuple[Frame, dict[str, Expr]]:
        """What each step adds or, under a link, the ratio by which it multiplies.

        There a step adds an effect and removes some doubt about it, and both change the mean. So
        its ratio is taken between the means after it and before it.
        """
        if self.family.is_linear:
            return rows, {step.name: step.effect for step in steps}
        runs = {str(i): steps[:i] for i in range(len(steps) + 1)}
        rows, means = self.means_after(rows, runs, "step_")
        links = [self.family.link(mean) for mean in means.values()]
        return rows, {step.name: exp(links[i + 1] - links[i]) for i, step in enumerate(steps)}
