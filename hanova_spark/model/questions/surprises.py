"""The groups of new rows whose mean is far from what the model expected.

A group's mean differs from its prediction by the rows' noise, and by the model's own error. z is
that difference over its standard deviation. Counts are skewed, so far out that overstates a rare
event, and understates an outage. There z² is held near a deviance: the least, over the error δ of
the group's link, of

    δ² / Var δ + deviance(observed, g(link + δ)) / dispersion
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

from hanova_spark.core.cells import n, rows, y
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, add_up, clip, column, required, where
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.protocol import Frame
from hanova_spark.core.row_checks import require_std_errors, tallies
from hanova_spark.core.rows import checked, unchecked_cells
from hanova_spark.core.survey_sums import weight_of_row
from hanova_spark.core.table import Table, casefolded
from hanova_spark.families.family import Family
from hanova_spark.model.fitted import Model
from hanova_spark.model.parents import with_parents
from hanova_spark.model.questions.group_errors import GroupErrors, for_each, gradient
from hanova_spark.model.questions.level_noise import LevelNoise, multiplier
from hanova_spark.model.questions.lookup import read_covariates
from hanova_spark.model.questions.predictor import Predictor
from hanova_spark.model.questions.standard_errors import reliance

RESULTS = ("weight", "observed", "expected", "z")
# Over a group's rows. The squares, of the response and the prediction, are about the grand mean.
SUMS = ("n", "rows", "total", "predicted", "noise", "row_noise", "squares", "predicted_squares")
OPTIONAL_ROLES = (
    "weight",
    "frequency",
    "survey_weight",
    "trials",
    "unit",
    "rating_variance_column",
)
LEAST_COUNT = 0.05  # stands in for a count of 0, whose link is infinite
TRUSTED_Z = 2.0  # a plain z up to this is never lowered
BELOW_DEVIANCE = 6.0  # z² is at most this far below the deviance
NEWTON_STEPS = 3

observed, expected, z = map(column, RESULTS[1:])
of_survey = column("of_survey")  # a row's survey weight, or 1
shift = column("link_shift")  # from the expected mean to the observed one


def list_surprises(
    model: Model,
    table: Table,
    by: Sequence[str] | None,
    prefix: str = "",
    *,
    response: str | None = None,
    weight: str | None = None,
    is_lazy: bool = False,
) -> Table:
    """The most surprising first. Without ``by``, the groups are the levels of each factor."""
    if by is not None and not 0 < len(by) == len(set(map(casefolded, by))):
        raise HanovaError(f"--by must name one or more columns, each once; got {list(by)}.")
    roles = model.summary.options.roles
    roles = replace(roles, response=response or roles.response, weight=weight or roles.weight)
    new = NewRows.of(model, table, roles, () if by is None else by, is_lazy)
    if by is None:
        keys, names = ["factor", "level"], [prefix + "factor", prefix + "level"]
        groups = new.by_level(with_whole=False)
    else:
        keys, names = list(new.keys), list(by)
        groups = new.grouped(new.cells, keys)
    ranked = most_surprising_first(groups, keys)
    shown = [*zip(names, map(column, keys), strict=True)]
    shown += [(prefix + name, column(name)) for name in RESULTS]
    remedy = "Give the added columns a prefix with --output-prefix."
    return Table((), ranked).extended(ranked, shown, remedy)


def most_surprising_first(groups: Frame, keys: Sequence[str]) -> Frame:
    return groups.assign(calm=0 - abs(z)).sorted("calm", *keys)


@dataclass(frozen=True)
class NewRows:
    """New rows, summed within each group's cells. A group gets the ``SUMS`` and the ``RESULTS``."""

    model: Model
    errors: GroupErrors
    cells: Frame
    keys: Sequence[str]

    @classmethod
    def of(
        cls, model: Model, table: Table, roles: Roles, by: Sequence[str], is_lazy: bool
    ) -> NewRows:
        summary = model.summary
        errors = GroupErrors.of(model)
        level_noise = LevelNoise.of(model) if summary.has_intervals else LevelNoise()
        model = model.moved_to(table.frame)
        frame = with_parents(model, _used_rows(table, roles, is_lazy))
        # A factor's label may have been filled in from its child's.
        labels = {table.find(name): label for label, name in roles.label_sources(False).items()}
        sources = {f"group_{i}": table.find(name) for i, name in enumerate(by)}
        frame = frame.with_labels(**{key: s for key, s in sources.items() if s not in labels})
        frame = frame.assign(
            **{key: column(labels[s]) for key, s in sources.items() if s in labels}
        )
        cells = _summed_in_cells(model, level_noise.added_to(frame), [*sources], errors.noise)
        return cls(model, errors, errors.joined(model, cells), [*sources])

    def grouped(self, cells: Frame, keys: Sequence[str]) -> Frame:
        groups = self.errors.summed(self.model, cells, keys, **{s: column(s) for s in SUMS})
        groups = groups.assign(
            weight=n, observed=column("total") / n, expected=column("predicted") / n
        )
        noise, error = (column(name) / n / n for name in ("noise", "error_variance"))
        return _with_z(groups, self.model.summary.family, noise, error)

    def by_level(self, with_whole: bool) -> Frame:
        """A group for each ``factor`` and ``level``. Both are blank for that of all the rows."""
        columns = self.model.summary.options.factors.columns
        names = [*columns, *([""] if with_whole else [])]
        level = column("level")

        def summed(cells: Frame) -> Frame:
            for i, label in enumerate(columns.values()):
                cells = cells.assign(level=where(column("place").equals(i), column(label), level))
            return self.grouped(cells, ["factor", "level"])

        cases = {"factor": names, "level": [""] * len(names), "place": range(len(names))}
        return for_each(self.cells, cases, summed)


def _used_rows(table: Table, roles: Roles, is_lazy: bool) -> Frame:
    absent: dict[str, Any] = {
        role: None
        for role in OPTIONAL_ROLES
        if (name := getattr(roles, role)) is not None and not table.matches(name)
    }
    roles = replace(roles, variance=None, **absent)
    require_std_errors(table, roles)
    frame, _ = unchecked_cells(table, roles, with_labels=True)
    frame = frame.assign(of_survey=weight_of_row(roles))
    is_used = column("is_used")
    if not is_lazy:
        checked(frame.totals(**{name: column(name) for name in tallies(roles)}), table, roles)
        return frame.where(is_used)
    faults = add_up([column(name) for name in tallies(roles) if name.startswith("bad_")])
    numbers = [roles.response, roles.weight, roles.frequency, roles.size]
    numbers += [roles.survey_weight, roles.std_error]
    numbers += [roles.rating_variance_column, *roles.covariate_sources.values()]
    listed = " or ".join(repr(name) for name in numbers if name)
    message = f"The column {listed} has a bad value. evaluate() shows it, and says what is allowed."
    return frame.where(required(where(faults, math.nan, is_used), message))


def _summed_in_cells(model: Model, frame: Frame, keys: Sequence[str], noise: float) -> Frame:
    summary = model.summary
    prediction = Predictor(model).of_rows(frame, with_cells=False, stepwise=False)
    frame = prediction.frame.assign(mean=prediction.mean, derivative=prediction.derivative)
    mean, derivative = column("mean"), column("derivative")
    of_row = _noise_of_rows(model, frame, noise)
    unit_variance = summary.unit_variance or 0.0
    knows_unit = "unit" in prediction.parts.last_steps
    if knows_unit:
        of_cell = reliance(unit_variance, column("unit_noise"))
    else:  # each row is a unit of its own
        of_cell, of_row = derivative, of_row + unit_variance * n / rows
    frame = frame.assign(gradient=n * of_cell, of_row=of_row)

    covariates = read_covariates(summary)
    sums = {
        "n": n,
        "rows": rows,
        "total": n * y,
        "predicted": n * mean,
        "noise": n * of_survey * column("of_row"),
        "row_noise": rows * of_survey * column("of_row"),
        "squares": n * (y - summary.grand_mean) ** 2,
        "predicted_squares": n * (mean - summary.grand_mean) ** 2,
        "gradient": gradient,
        **{name: gradient * column(name) for name in covariates},
    }
    keys = [*keys, *summary.options.factors.labels]
    if knows_unit:  # its rows share the error of its effect
        frame = frame.sum_by([*keys, "unit"], **sums)
        sums = {name: column(name) for name in sums}
        sums["noise"] += unit_variance * n * gradient
    cells = frame.sum_by(keys, **sums)
    return cells.assign(**{name: column(name) / gradient for name in covariates})


def _noise_of_rows(model: Model, frame: Frame, noise: float) -> Expr:
    """A row's weight times the variance of its y about its true mean: see mixed/dispersion.py."""
    summary = model.summary
    family = summary.family
    if "known_noise" in frame.columns:
        return column("known_noise") / n
    if family.is_linear:
        return multiplier * (noise if summary.units is None else summary.rating_variance or 0.0)
    assert summary.warm_start is not None
    mean = column("mean")
    size = n / of_survey / rows
    of_count = summary.warm_start.dispersion.variance(family, size, mean)
    averaged = family.averaged_variance(mean, column("derivative"), column("link_variance"))
    return of_count / size * averaged


def _with_z(groups: Frame, family: Family, noise: Expr, error: Expr) -> Frame:
    """Add ``z`` and the ``shift``, from the variances of a group's mean."""
    if family.is_linear:
        return groups.assign(link_shift=observed - expected).assign(
            z=shift / (noise + error) ** 0.5
        )
    size, variance, target, link, miss, mean = map(
        column, ("size", "link_variance", "target", "link", "miss", "mean")
    )
    groups = groups.assign(
        size=family.variance(expected) / noise,  # that of one row with no dispersion
        link_variance=error / family.derivative(expected) ** 2,
        link=family.link(expected),
    )
    event = family.variance(expected) / family.derivative(expected) if family.is_amount else 1.0
    least = clip(LEAST_COUNT * event / size, 0.0, expected / 2)
    room = clip(LEAST_COUNT / size, 0.0, (family.most - expected) / 2)
    groups = groups.assign(target=clip(observed, least, family.most - room))
    groups = groups.assign(link_shift=family.link(target) - link)

    def trust(mean: Expr) -> Expr:
        """The precision of the rows over that of the link."""
        return variance * size * family.derivative(mean) ** 2 / family.variance(mean)

    def moved(groups: Frame, to: Expr) -> Frame:
        return groups.assign(miss=to).assign(mean=family.inverse(link + miss))

    pull = trust(mean) * (target - mean) / family.derivative(mean)
    step = clip((pull - miss) / (1 + trust(mean) * family.curvature(target, mean)), -1.0, 1.0)
    start = shift * trust(target) / (1 + trust(target))
    groups = reduce(moved, [start, *[miss + step] * NEWTON_STEPS], groups)
    groups = groups.assign(
        plain=(observed - expected) ** 2 / (noise + error),
        deviance=abs(miss**2 / variance + size * family.deviance(target, mean)),
    )
    deviance = column("deviance")
    squared = clip(column("plain"), deviance - BELOW_DEVIANCE, (deviance**2 + TRUSTED_Z**4) ** 0.5)
    return groups.assign(z=where(observed < expected, -1.0, 1.0) * squared**0.5)
