"""Rows over which estimates are averaged: a user's population, or one common mix for all groups."""

from __future__ import annotations

import logging
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from hanova_spark.core.cells import n
from hanova_spark.core.covariate_sums import offset
from hanova_spark.core.errors import HanovaError, spelled
from hanova_spark.core.expr import add_up, apply, as_expr, clip, column, has_label, outside, where
from hanova_spark.core.hashing import labels_key, uniform
from hanova_spark.core.protocol import Frame
from hanova_spark.core.row_checks import covariate_faults, fault_tallies, refuse_faults
from hanova_spark.core.splitting import ROUNDING
from hanova_spark.core.table import Table
from hanova_spark.core.terms import covariate_column
from hanova_spark.families.family import Fault
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.model.fitted import Model
from hanova_spark.model.parents import with_parents
from hanova_spark.model.questions import population_labels, positions
from hanova_spark.model.questions.far_values import FarValues
from hanova_spark.model.questions.lookup import numeric_parts, shift, term_variances
from hanova_spark.model.questions.predictor import Predictor
from hanova_spark.model.questions.standard_errors import net_multiplier
from hanova_spark.model.questions.weighted_means import Errors, means_of_rows, share

log = logging.getLogger(__name__)

MOST_TOTAL = 1e100  # of the weights, since errors need their squares
LEAST_MIX = 100  # combinations, below which a sample would not stand for the mix
ROWS_AT_A_TIME = 500_000  # in this process
BAND = 0.2  # of the link. Rows this close are merged, which changes their mean by under 0.2%
LAST_BAND = 40.0  # beyond this link, a rate is 0 or 1


@dataclass(frozen=True)
class Population:
    table: Table
    weight: str | None = None

    @classmethod
    def of(cls, table: Table | None, weight: str | None) -> Population | None:
        if table is None and weight is not None:
            raise HanovaError("--population-weight needs --population, the table that holds it.")
        return None if table is None else cls(table, weight)

    def lacking(self, model: Model) -> set[str]:
        """The internal names of the factors and the numbers for which it has no column."""
        summary = model.summary
        sources = summary.options.roles.label_sources(with_unit=False) | summary.needed_numbers
        return {name for name, source in sources.items() if not self.table.matches(source)}

    def rows(self, model: Model, groups: Mapping[str, str], without: Collection[str] = ()) -> Frame:
        """Checked rows for ``means_of_rows``, but for the columns that the groups will bring.

        ``groups`` names further columns of labels.
        """
        summary = model.summary
        table = self.table
        labels, numbers = (
            {name: source for name, source in sources.items() if name not in without}
            for sources in (
                summary.options.roles.label_sources(with_unit=False) | {**groups},
                summary.needed_numbers,
            )
        )
        for name in [*labels.values(), *numbers.values(), *filter(None, [self.weight])]:
            if not table.matches(name):
                raise HanovaError(
                    f"The population has no column {name!r}. It needs every factor and covariate "
                    "of the model, but for those that --by or --where settles, and it has "
                    f"{', '.join(map(repr, table.names[:20]))}."
                )
        rows = table.read(labels, {"share": self.weight, **numbers})
        faults = covariate_faults(numbers, summary.family)
        if self.weight is None:
            rows = rows.assign(share=1.0)
        else:
            faults.append(Fault(self.weight, "a finite number, 0 or more", outside(share, 0)))
        far_values = FarValues([r for r in FarValues.of(model).ranges if r.number in numbers])
        totals = rows.totals(weight=share, **fault_tallies(faults), **far_values.sums(share))
        refuse_faults(faults, totals, table, rows)
        if totals["weight"] == 0:
            raise HanovaError("The population has no rows with a weight above 0.")
        if not 1 / MOST_TOTAL < totals["weight"] < MOST_TOTAL:
            raise HanovaError(
                f"The population's weights add up to {totals['weight']:g}. Rescale them."
            )
        rows = with_parents(model, rows)
        rows = rows.where(share).select(*labels, *numbers, "share")
        far_values.warn(totals, "the population's people")
        positions.check_values(summary, rows)
        population_labels.check(model, rows)
        rows = rows if numbers else rows.sum_by([*labels], share=share)
        # Until the groups bring their own, these numbers add nothing.
        centres = summary.slopes.centres if summary.slopes else []
        neutral = {covariate_column(j): centre for j, centre in enumerate(centres)} | {
            "offset": 0.0
        }
        return rows.assign(**{k: neutral[k] for k in summary.needed_numbers if k not in numbers})


def cells_as_rows(model: Model) -> Frame:
    """The fit's cells, each as one row whose prediction is the cell's estimate.

    Under a link, that is not so of a row at the cell's mean covariates, unless its link is shifted.
    """
    summary = model.summary
    cells = model.tables["cells"].assign(share=n)
    if summary.family.is_linear or not (summary.warm_start and summary.warm_start.split_cells):
        return cells
    predictor = Predictor(model)
    link = add_up([column("predictor"), *numeric_parts(summary).values()])
    if summary.options.spec.slopes:
        found = predictor.of_rows(cells, stepwise=False).frame
        found = found.assign(variance=column("link_variance"), predictor=column("link"))
        cells, link = found.select(*cells.columns), column("predictor")
    cells = predictor.with_cell_links(cells)
    gap = column("link") - link
    return cells.assign(shift=where(abs(gap) < math.inf, gap, 0.0).or_else(0.0))


def mix_of(model: Model, rows: Frame, labels: Sequence[str], band: float | None = BAND) -> Frame:
    """Each combination of these labels, with its weight and its means of any other numbers.

    Under a link, means stand only for rows that are alike. So those are first sorted into bands of
    this width, and each band's link is shifted to that of its rows' mean.
    """
    summary = model.summary
    shifts = {"shift": shift} if "shift" in rows.columns else {}
    sums = {name: share * column(name) for name in [*summary.needed_numbers, *shifts]}
    means = {name: column(name) / share for name in sums}
    if "offset" in sums:
        family = summary.family
        nothing = as_expr(0.0)
        sums["folded"], _, sums["offset"] = family.fold_offset(share, nothing, offset)
        _, _, means["offset"] = family.unfold_offset(column("folded"), nothing, offset)
    is_curved = summary.needed_numbers.keys() & summary.options.roles.splitting_sources
    if summary.family.is_linear or not (band and is_curved):
        mix = rows.sum_by(labels, share=share, **sums).assign(**means)
        return mix.select(*labels, "share", *means).where(share)
    link = summary.intercept + add_up([*numeric_parts(summary).values(), *shifts.values()])
    rows = rows.assign(band=((clip(link, -LAST_BAND, LAST_BAND) + LAST_BAND) / band).whole())
    sums["mean"] = share * summary.family.inverse(link)
    # A level's own slope sets rows apart that the common one does not.
    of_slopes = {
        f"band_{J.id}": apply(
            "floor", term_variances(summary)[J] ** 0.5 * net_multiplier(summary, J) / band
        ).whole()
        for J in summary.options.spec.slopes
    }
    bands = ["band", *of_slopes]
    mix = rows.assign(**of_slopes).sum_by([*labels, *bands], share=share, **sums).assign(**means)
    wanted = summary.family.link(column("mean") / share)
    gap = where(abs(wanted) < LAST_BAND, wanted - link, 0.0)
    mix = mix.assign(shift=add_up([gap, *shifts.values()]))
    return mix.select(*labels, *bands, "share", *summary.needed_numbers, "shift").where(share)


def with_level_numbers(model: Model, groups: Frame, labels: Sequence[str]) -> Frame:
    """Add each covariate, or offset, that has one value for each level of one of these factors."""
    cells = model.tables["cells"]
    names = list(model.summary.needed_numbers)
    for label in labels:
        if not (names := [name for name in names if name not in groups.columns]):
            break
        sums = cells.sum_by([label], count=1.0, **{f"sum_{name}": column(name) for name in names})
        means = {name: column(f"sum_{name}") / column("count") for name in names}
        differing = {name: abs(column(name) - v) > ROUNDING * abs(v) for name, v in means.items()}
        counts = cells.join(sums, [label]).totals(**differing)
        if fixed := {name: mean for name, mean in means.items() if not counts[name]}:
            joined = groups.join(sums.assign(**fixed).select(label, *fixed), [label])
            groups = joined.select(*groups.columns, *fixed)
    return groups


def means_under_mix(
    model: Model,
    groups: Frame,
    rows: Frame,
    keys: Sequence[str],
    errors: Errors | None,
    max_rows: int,
    banded: bool,
) -> Frame:
    """Each group's mean, were its other labels and numbers those of the rows.

    A group may have several rows of its own, each with the ``part`` of it that it makes up.
    """
    count = groups.totals(count=1.0)["count"]
    most = max_rows // max(count, 1)
    labels = [*dict.fromkeys([*model.summary.options.factors.labels, *keys])]
    labels = [label for label in labels if label not in groups.columns]
    # Bands make the mix larger, so they need room for at least a sample of it.
    band = BAND if most >= LEAST_MIX else math.inf
    mix = mix_of(model, rows, labels, band if banded else None)
    if band == math.inf and "band" in mix.columns and model.summary.family.most < math.inf:
        rough = (
            f"For {count:,.0f} groups, --max-rows leaves no room for the spread of the covariates "
            "and the offset, so the adjusted rates are rough. Raise it, or use --where."
        )
        log.warning(spelled(rough))
    mix = mix.select(*(name for name in mix.columns if name not in groups.columns))
    sizes = mix.totals(count=1.0, weight=share)
    if sizes["count"] > most:
        excess = (
            f"{count:,.0f} groups times {sizes['count']:,.0f} combinations of the other factors "
            f"exceed --max-rows, which is {max_rows:,}."
        )
        if most < LEAST_MIX:
            raise HanovaError(f"{excess} Raise it, or narrow the table with --where.")
        log.warning(spelled(f"{excess} All groups get the same sample of about {most:,.0f}."))
        mix = sampled(mix, sizes["weight"] / most)
    mix = groups.fetch(mix)

    def means(some: Frame) -> Frame:
        crossed = some.cross(mix)
        if "part" in some.columns:
            crossed = crossed.assign(share=share * column("part"))
        return means_of_rows(model, crossed, keys, errors)

    pieces = min(count, math.ceil(count * min(sizes["count"], most) / ROWS_AT_A_TIME))
    own_keys = [key for key in keys if key in groups.columns]
    if pieces <= 1 or not own_keys or not isinstance(groups, LocalFrame):
        return means(groups)
    piece = apply("floor", pieces * uniform(labels_key(own_keys), -5))
    is_base = 0.0 if errors is None or errors.base is None else has_label(keys[0], errors.base)
    first, *others = (
        means(groups.where(piece.equals(i) + is_base)).where(piece.equals(i))
        for i in range(round(pieces))
    )
    return first.union(*others)


def sampled(mix: Frame, least: float) -> Frame:
    """A combination that weighs less than this is kept by chance, and then weighs this much."""
    labels = [name for name in mix.columns if name.startswith(("factor_", "group_", "band"))]
    kept = mix.where(least * uniform(labels_key(labels), -4) < share)
    return kept.assign(share=where(share < least, least, share))
