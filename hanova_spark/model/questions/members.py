"""The mean response of a population's own members, which has their noise in it.

Members whom the fit saw are known. The mean of the others is a new observation, whose weight is
their number.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from hanova_spark.core.errors import HanovaError, counted
from hanova_spark.core.expr import Expr, as_expr, clip, column, where
from hanova_spark.core.options.option import flag
from hanova_spark.core.protocol import Frame
from hanova_spark.core.splitting import ROUNDING
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions import lookup
from hanova_spark.model.questions.intervals import Interval, observation_variance
from hanova_spark.model.questions.level_noise import LevelNoise
from hanova_spark.model.questions.predictor import Predictor
from hanova_spark.model.questions.standard_errors import ErrorVariance
from hanova_spark.model.questions.weighted_means import Errors, fitted, means_of_rows, share

estimate, seen, known, others = map(column, ("estimate", "seen", "known", "others"))


def means_of_members(
    model: Model, rows: Frame, keys: Sequence[str], interval: Interval | None, includes_fit: bool
) -> tuple[Frame, dict[str, Expr]]:
    """Each group's ``share`` and ``estimate``, and the columns of any interval."""
    given = model.summary.options.by_name()
    for name in ("std_error", *(("survey_weight", "unit", "half_life") if includes_fit else ())):
        if given.get(name) not in (None, math.inf):
            raise HanovaError(
                f"The weights of a fit with {flag(name)} do not count members. Leave "
                f"{'--finite' if includes_fit else '--interval-for'} out."
            )
    if not includes_fit:
        return _of_new_members(model, rows, keys, interval)
    rows = _with_seen_part(model, rows)
    groups = rows.sum_by(keys, members=share, known=seen * share * column("cell_y"))
    if model.summary.needed_numbers:
        # The model does not say which of a cell's members were seen. So each counts as partly
        # seen, and this makes up for the difference between their covariates and the fit's.
        some = rows.assign(share=seen * share).where(share)
        sums = some.sum_by(keys, of_fit=share * column("cell_estimate"))
        predicted = means_of_rows(model, _plain(some), keys, None).select(*keys, "fitted")
        gap = (fitted - column("of_fit")).or_else(0.0)
        groups = groups.join(sums, keys).join(predicted, keys).assign(known=known + gap)
        groups = groups.select(*keys, "members", "known")

    rest = _plain(rows.assign(share=(1 - seen) * share).where(share))
    means, bounds = _of_new_members(model, rest, keys, interval)
    means = means.assign(others=share, **bounds).select(*keys, "others", "estimate", *bounds)
    family = model.summary.family

    def of_all(name: str) -> Expr:
        part = (others * column(name)).or_else(0.0) / column("members")
        if name == "std_error":
            return part
        mean = known / column("members") + part
        return mean if family.is_linear else clip(mean, 0.0, family.most)

    results = {name: of_all(name) for name in ("estimate", *bounds)}
    groups = groups.join(means, keys).assign(share=column("members"), **results)
    return groups, {name: column(name) for name in bounds}


def _of_new_members(
    model: Model, rows: Frame, keys: Sequence[str], interval: Interval | None
) -> tuple[Frame, dict[str, Expr]]:
    means = means_of_rows(model, rows, keys, Errors() if interval else None)
    if interval is None:
        return means, {}
    predictor = Predictor(model)
    if predictor.family.is_linear:
        noisy = LevelNoise.of(model).added_to(rows)
        means = means.join(noisy.sum_by(keys, noise=share * observation_variance(model)), keys)
        error = ErrorVariance.stored().plus(column("noise") / share**2)
        return predictor.bounds_of_means(means.assign(**error.columns), interval)
    # The members are separate rows of size 1, as a weight makes them.
    means = predictor.on_link_scale(means)
    return predictor.bounds_of_totals(means, share, as_expr(1.0), estimate, interval)


def _with_seen_part(model: Model, rows: Frame) -> Frame:
    """Add the share of each row's cell that the fit has ``seen``, and the cell's own columns."""
    options = model.summary.options
    labels = options.factors.labels
    cells = lookup.with_cell_columns(model, rows.sum_by(labels, members=share))
    cells = cells.assign(seen=(lookup.cell_weight / column("members")).or_else(0.0))
    cells = cells.select(*labels, "seen", "members", "cell_y", "cell_estimate").materialised()
    excess = cells.where(seen > 1 + ROUNDING)
    for cell in excess.sorted(*labels).limit(1).records():
        place = ", ".join(f"{name}={cell[key]}" for name, key in options.factors.columns.items())
        raise HanovaError(
            "With --finite, the population must include the rows of the fit, but it has less "
            f"weight than the fit in {counted(excess.totals(count=1.0)['count'], 'cell')}. At "
            f"({place}) it has {cell['members']:g}, and the fit has "
            f"{cell['members'] * cell['seen']:g}. Count both alike, or leave --finite out."
        )
    cells = cells.assign(seen=where(seen > 1 - ROUNDING, 1.0, seen))
    return rows.join(cells.select(*labels, "seen", "cell_y", "cell_estimate"), labels)


def _plain(rows: Frame) -> Frame:
    return rows.select(*(name for name in rows.columns if not name.startswith("cell_")))
