"""The noise of a new measurement: σ² times one multiplier for each of its levels.

The multipliers come from a model's tables, so a fit neither finds nor saves them. A level's is its
mean squared residual over that of all levels, shrunk toward 1 by Bühlmann and Straub's credibility.
Each factor explains what the coarser ones have left, and only if its levels differ beyond chance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hanova_spark.core.cells import degrees_of_freedom, n, ss, y
from hanova_spark.core.expr import Expr, as_expr, clip, column
from hanova_spark.core.fading import freshness
from hanova_spark.core.protocol import Frame
from hanova_spark.core.surveys import as_fitted
from hanova_spark.core.terms import label_column
from hanova_spark.mixed.record import SlopeRecord
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.standard_errors import (
    ErrorVariance,
    reliance,
    require_draws,
    with_errors,
)

LEAST_CREDIBILITY_CONSTANT = 2.0  # degrees of freedom
NORMAL_SPREAD = 2.0  # the variance of a squared normal residual, over its squared mean
BEYOND_CHANCE = 3.0  # standard deviations
MOST_EXPLAINED = 0.3  # by covariates, of sums of squares that can still pass for noise

multiplier = column("noise_multiplier")
squares, df = column("squares"), column("df")


@dataclass(frozen=True)
class LevelNoise:
    tables: tuple[tuple[str, Frame, int], ...] = ()  # a label, its levels, and how many they are

    @classmethod
    def of(cls, model: Model) -> LevelNoise:
        summary = model.summary
        require_draws(model)
        # The noise then follows from the mean, or is known.
        if not summary.family.is_linear or summary.options.spec.has_std_errors:
            return cls()
        factors = summary.options.factors
        residuals = _of_cells(model) if summary.units is None else _of_units(model)
        residuals = residuals.select(*factors.labels, "squares", "df").materialised()
        counts = [summary.factor_levels[name] for name in factors.sorted]
        found = cls()
        for factor in sorted(range(len(counts)), key=counts.__getitem__):
            label = label_column(factor)
            left = found.added_to(residuals).assign(squares=squares / multiplier)
            if (levels := _multipliers(left, label)) is not None:
                found = cls((*found.tables, (label, levels, counts[factor])))
        return found

    def added_to(self, rows: Frame) -> Frame:
        """The rows with their ``multiplier``. A new level's part in it is 1."""
        product = as_expr(1.0)
        for label, levels, count in self.tables:
            rows = rows.join(rows.fetch(levels), [label], count)
            product = product * column(f"noise_of_{label}").or_else(1.0)
        return rows.assign(noise_multiplier=product)


def _of_cells(model: Model) -> Frame:
    """The rows' squared residuals over σ², and their number less their leverage."""
    record = require_draws(model)
    spec = model.summary.options.spec
    noise = record.noise_variance
    kept = reliance(record.cell_variance, noise / n)
    of_terms = kept**2 * ErrorVariance.of_effects(record).drawn * n / noise
    # Random slopes make the sums of squares within cells differ by level, whatever the noise.
    share = 0.0 if model.summary.has_parts else _share_of_noise(record.slopes)
    return with_errors(model, as_fitted(model.tables["cells"], spec), are_seen=True).assign(
        squares=(share * ss + n * (y - column("estimate")) ** 2) / noise,
        df=(share > 0) * degrees_of_freedom(spec) + freshness(spec) * (kept - of_terms),
    )


def _of_units(model: Model) -> Frame:
    """The same for ratings, about the means of their units."""
    summary = model.summary
    is_known = summary.options.roles.rating_variance_column is not None
    return model.tables["units"].assign(
        squares=(column("known_noise") if is_known else ss) / (summary.rating_variance or 0.0),
        df=n if is_known else degrees_of_freedom(summary.options.spec),
    )


def _share_of_noise(slopes: SlopeRecord | None) -> float:
    """Of the sums of squares within cells, or 0 if those say too little of the noise.

    The rest is due to covariates. A model does not hold how their spread differs by level.
    """
    if slopes is None or slopes.within[0][0] <= 0:
        return 1.0
    residual = np.array([1.0, *(-(slope or 0.0) for slope in slopes.slopes)])
    share = float(residual @ np.array(slopes.within) @ residual / slopes.within[0][0])
    return share if share > 1 - MOST_EXPLAINED else 0.0


def _multipliers(residuals: Frame, label: str) -> Frame | None:
    """Each level's, or None if the levels' noise is alike."""
    weight = 1 / _at_least(df, 1.0)
    levels = residuals.sum_by(
        [label],
        squares=squares,
        df=df,
        cells=df > 0,
        counted=weight * df,
        squares_squares=weight * squares**2,
        squares_df=weight * squares * df,
        df_df=weight * df**2,
    )
    # The leverages come from draws, so a level that is all but fitted can get less than 0.
    levels = levels.assign(df=_at_least(df, 0.0)).materialised()
    total = levels.totals(**_moments())
    if min(total["squares"], total["df"]) <= 0:
        return None
    mean = total["squares"] / total["df"]
    if (constant := _credibility_constant(total, mean)) is None:
        return None
    name = f"noise_of_{label}"
    return levels.assign(**{name: (constant + squares / mean) / (constant + df)}).select(
        label, name
    )


def _moments() -> dict[str, Expr]:
    """Sums over levels, of how mean squares vary within each and between them."""
    own = squares / _at_least(df, 1.0)
    within = column("squares_squares") - 2 * own * column("squares_df") + own**2 * column("df_df")
    is_replicated = (column("cells") > 1) * (df > 1)
    weight = 1 / _at_least(df, 1.0)
    return {
        "squares": squares,
        "df": df,
        "df_squared": df**2,
        "within": is_replicated * within,
        "within_df": is_replicated * column("counted") * (1 - 1 / column("cells")),
        "counted": weight * df,
        "squares_squares": weight * squares**2,
        "squares_df": weight * squares * df,
        "df_df": weight * df**2,
        "chance": weight**2 * (2 * df**2 + 12 * df),  # from the fourth moment of χ²
    }


def _credibility_constant(total: dict[str, float], mean: float) -> float | None:
    """The variance of one degree of freedom, over that between the levels' true multipliers."""
    within = NORMAL_SPREAD
    if total["within_df"] > 0:
        within = max(within, total["within"] / total["within_df"] / mean**2)
    between = total["squares_squares"] / mean**2 - 2 * total["squares_df"] / mean + total["df_df"]
    excess = between - within * (total["counted"] - 1)
    reach = total["df_df"] - total["df_squared"] / total["df"]
    if reach <= 0 or excess <= BEYOND_CHANCE * within * total["chance"] ** 0.5:
        return None
    return max(LEAST_CREDIBILITY_CONSTANT, within * reach / excess)


def _at_least(value: Expr, least: float) -> Expr:
    return clip(value, least, np.inf)
