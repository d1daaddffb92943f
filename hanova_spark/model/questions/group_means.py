"""The groups that a table or a comparison asks about, and the rows that each is averaged over."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

from hanova_spark.core.cells import n, y
from hanova_spark.core.errors import HanovaError, suggest
from hanova_spark.core.expr import Expr, column, has_label, where
from hanova_spark.core.labels import label
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import Term, label_column
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions import intervals, lookup
from hanova_spark.model.questions.empty_margins import expected_means
from hanova_spark.model.questions.level_noise import LevelNoise
from hanova_spark.model.questions.populations import (
    Population,
    cells_as_rows,
    means_under_mix,
    with_level_numbers,
)
from hanova_spark.model.questions.relatives import Relatives
from hanova_spark.model.questions.standard_errors import ErrorVariance
from hanova_spark.model.questions.unit_means import means_of_units
from hanova_spark.model.questions.weighted_means import Errors, means_of_cells, means_of_rows, share

SUGGESTED_FROM = 5_000  # levels fetched to find those near a mistyped one
WHOLE = "group_of_all"  # the key of a question that names no factor

estimate = column("estimate")


@dataclass(frozen=True)
class Question:
    """Each answer has the keys, the ``estimate``, and the columns of any ``Errors``."""

    model: Model
    by: Mapping[str, str]  # the internal column of each of the user's
    within: Mapping[int, str]
    population: Population | None
    complete: bool
    max_rows: int

    @classmethod
    def of(
        cls,
        model: Model,
        by: Sequence[str],
        within: Mapping[str, Any],
        population: Population | None,
        complete: bool,
        max_rows: int,
    ) -> Question:
        if len(set(by)) < len(by):
            raise HanovaError(f"--by must name each of its factors once; got {list(by)}.")
        model = model.moved_to(population.table.frame) if population else model
        known = {name: key for key, name in model.summary.options.roles.label_sources().items()}
        # A population may be grouped by columns of its own, such as the region of each state.
        others = [name for name in by if name not in model.summary.options.factors]
        own = [name for name in others if population and population.table.matches(name)]
        keys = known | {name: f"group_{i}" for i, name in enumerate(own)}
        for name in by:
            if name not in keys:
                raise HanovaError(f"The model has no factor {name!r}. {suggest(name, known)}")
        chosen = {_factor(model, name): label(value) for name, value in within.items()}
        question = cls(model, {k: keys[k] for k in by}, chosen, population, complete, max_rows)
        question._check()
        return question

    @property
    def keys(self) -> list[str]:
        return [*self.by.values()] or Term(self.within).labels or [WHOLE]

    @property
    def own_columns(self) -> dict[str, str]:
        """The user's name for each key that only the population has."""
        return {key: name for name, key in self.by.items() if key.startswith("group_")}

    @property
    def named(self) -> Term:
        labels = self.model.summary.options.factors.labels
        return Term(f for f, name in enumerate(labels) if name in self.keys or f in self.within)

    @cached_property
    def lacking(self) -> Term:
        """The named factors that the population lacks, which makes it a standard one."""
        lacking = self.population.lacking(self.model) if self.population else set()
        return Term(factor for factor in self.named if label_column(factor) in lacking)

    @property
    def cells(self) -> Frame:
        return self.chosen(lookup.prefixed_cells(self.model)).assign(share=n)

    def chosen(self, rows: Frame) -> Frame:
        """Those that meet the conditions on the columns that they have."""
        for factor, value in self.within.items():
            if label_column(factor) in rows.columns:
                rows = rows.where(_is(factor, value))
        return (
            rows.assign(whole=0.0).with_labels(**{WHOLE: "whole"}) if WHOLE in self.keys else rows
        )

    def rows(self, without: Collection[str] = ()) -> Frame:
        """Those of the population, or else of the fit."""
        if self.population is None:
            return self.chosen(cells_as_rows(self.model))
        return self.chosen(self.population.rows(self.model, self.own_columns, without))

    def with_raw_means(self, means: Frame) -> Frame:
        """Add the fit's ``raw_mean`` and ``weight``."""
        if self.own_columns:
            return means.assign(raw_mean=math.nan, weight=math.nan)
        rows = self.chosen(self.model.tables["units"]) if "unit" in self.keys else self.cells
        means = means.join(rows.sum_by(self.keys, weight=n, raw=n * y), self.keys)
        weight = column("weight")
        return means.assign(raw_mean=column("raw") / weight, weight=weight.or_else(0.0))

    def unadjusted(self, errors: Errors | None, new_row: intervals.Interval | None = None) -> Frame:
        """Each group under its own mix. With ``new_row``, the errors are those of one."""
        if "unit" in self.keys:
            units = self.chosen(self.model.tables["units"])
            return means_of_units(self.model, units, self.cells, errors, new_row is not None)
        if self.lacking:
            return self._standardised(self.lacking, errors)
        if self.population:
            return means_of_rows(self.model, self.rows(), self.keys, errors)
        return self._as_observed(errors, new_row)

    def adjusted(self, errors: Errors | None) -> Frame:
        """Every group under one mix of the other factors."""
        summary = self.model.summary
        if not set(self.keys) <= set(summary.options.factors.labels):
            raise HanovaError(
                "--adjusted compares the levels of the model's factors. Name those in --by."
            )
        # The effects of a nested factor may be held by its combinations with its parent.
        holders = {f for named in self.named for f in summary.holder_of(Term([named]))}
        if self.population and not self.lacking and holders <= set(self.named):
            rows = self.rows()
            return self._under_mix(self._present(rows, self.named), rows, errors, banded=True)
        return self._standardised(self.named, errors, holders)

    def groups(self, factors: Term, kept: Collection[int], base: str | None = None) -> Frame:
        """The combinations of these factors, each split into parts by its own levels of others.

        A ``base`` level of the one key is there even if none of its cells meets the conditions.
        """
        groups = self._grid(factors) if self.complete else self._present(self.cells, factors)
        if base is not None:
            key = self.keys[0]
            of_base = self._grid(factors).where(has_label(key, base))
            groups = groups.where(1 - has_label(key, base)).union(of_base)
        if not kept:
            return groups
        # Conditions on the other factors leave a level's relatives as they are.
        own = Term(f for f in factors if f not in self.within or label_column(f) in self.keys)
        labels = (own or factors).labels
        if self.complete and len(labels) > 1:
            name = self.model.summary.options.factors.sorted[min(kept)]
            raise HanovaError(
                f"An empty combination has no level of {name!r} to take along. Add {name!r} to the "
                "population, or leave --complete out."
            )
        both = [*dict.fromkeys([*labels, *Term(kept).labels])]
        parts = self.chosen(self.model.tables["cells"].sum_by(both, part=n))
        parts = parts.join(parts.sum_by(labels, whole=column("part")), labels)
        parts = parts.assign(part=column("part") / column("whole")).select(*both, "part")
        listed = groups.select(
            *(name for name in groups.columns if name in labels or name not in both)
        )
        return parts.join(listed.assign(listed=1.0), labels).where(column("listed").or_else(0.0))

    def under_mix(self, model: Model, groups: Frame, errors: Errors | None) -> Frame:
        """``model`` may be a part of the question's. The groups bring what a population lacks."""
        lacking = self.population.lacking(model) if self.population else set()
        if numbers := [name for name in model.summary.needed_numbers if name in lacking]:
            labels = [name for name in groups.columns if name.startswith("factor_")]
            known = with_level_numbers(self.model, groups, labels)
            groups = known.select(*groups.columns, *(k for k in numbers if k in known.columns))
        rows = self.rows(lacking.intersection(groups.columns))
        return means_under_mix(model, groups, rows, self.keys, errors, self.max_rows, banded=True)

    def _standardised(
        self, factors: Term, errors: Errors | None, needed: Collection[int] = ()
    ) -> Frame:
        """A level brings along any relative that is ``needed``, or that the population lacks."""
        summary = self.model.summary
        lacking = self.population.lacking(self.model) if self.population else set()
        unsettled = {f for f in summary.options.factors.cell_term if label_column(f) in lacking}
        unsettled |= set(needed)
        kept = set()
        for factor in factors if unsettled - set(factors) else ():
            relatives = Relatives.of(self.model, factor)
            kept |= unsettled & (relatives.parents | relatives.children)
        return self.under_mix(self.model, self.groups(factors, kept - set(factors)), errors)

    def _check(self) -> None:
        if "unit" in self.keys and (self.complete or self.population):
            raise HanovaError(
                "Each unit lies in one cell, so --complete and --population do not apply to units."
            )
        if self.complete and self.population and not self.lacking:
            raise HanovaError(
                "A population lists its own cells, empty or not. Leave --complete out."
            )
        if self.complete:
            _check_size(self.model, [f for f in self.named if f not in self.within], self.max_rows)
        for factor, value in self.within.items():
            if self.population is None or factor in self.lacking:
                name = self.model.summary.options.factors.sorted[factor]
                check_known(self.model.levels(factor), label_column(factor), name, value)

    def _as_observed(self, errors: Errors | None, new_row: intervals.Interval | None) -> Frame:
        model = self.model
        keys = self.keys
        noise = LevelNoise()
        if new_row:
            noise = LevelNoise.of(model)
            cells, sums, variances = intervals.for_new_rows(
                model, noise.added_to(self.cells), share
            )
            means = cells.sum_by(keys, share=n, fitted=n * estimate, **sums)
            means = means.assign(estimate=column("fitted") / share, **variances)
        else:
            means = means_of_cells(model, self.cells, keys, errors)
        results = ["share", "estimate", *(errors.columns(model) if errors else ())]
        means = means.select(*keys, *results)
        if not (self.complete and self.named):
            return means
        grid = self._grid(self.named)
        spec = model.summary.options.spec
        if spec.is_sum_of_effects and not spec.chains:
            interval = new_row or (intervals.Interval(intervals.USUAL_LEVEL) if errors else None)
            grid, expected = expected_means(model, noise.added_to(grid), self.named, interval)
            chosen = {
                k: where(estimate.is_missing(), expected.get(k, 0.0), column(k)) for k in results
            }
            return grid.join(means, keys).assign(**chosen).select(*keys, *results)
        labels = self.named.labels
        empty = grid.join(means.select(*keys, "estimate"), keys).where(estimate.is_missing())
        empty = with_level_numbers(model, empty.select(*labels), labels)
        filled = self._under_mix(empty, cells_as_rows(model), errors, banded=False)
        if new_row:
            error = ErrorVariance.stored().plus(intervals.observation_variance(model))
            filled = noise.added_to(empty).join(filled, keys).assign(**error.columns)
        return means.union(filled.select(*keys, *results))

    def _under_mix(self, groups: Frame, rows: Frame, errors: Errors | None, banded: bool) -> Frame:
        return means_under_mix(self.model, groups, rows, self.keys, errors, self.max_rows, banded)

    def _present(self, rows: Frame, factors: Term) -> Frame:
        return rows.sum_by(factors.labels, share=share).select(*factors.labels)

    def _grid(self, factors: Term) -> Frame:
        """Every combination of their known levels."""
        axes = [self.chosen(self.model.levels(f).select(label_column(f))) for f in factors]
        return reduce(lambda left, right: left.cross(right), axes)


def check_known(levels: Frame, key: str, name: str, value: str) -> None:
    if not levels.totals(found=has_label(key, value))["found"]:
        known = [row[key] for row in levels.select(key).sorted(key).limit(SUGGESTED_FROM).records()]
        raise HanovaError(f"The factor {name!r} has no level {value!r}. {suggest(value, known)}")


def _is(factor: int, value: str) -> Expr:
    return has_label(label_column(factor), value)


def _factor(model: Model, name: str) -> int:
    names = model.summary.options.factors.sorted
    if name not in names:
        raise HanovaError(f"The model has no factor {name!r}. {suggest(name, names)}")
    return names.index(name)


def _check_size(model: Model, factors: Sequence[int], max_rows: int) -> None:
    names = [model.summary.options.factors.sorted[factor] for factor in factors]
    rows = math.prod(model.summary.factor_levels[name] for name in names)
    if rows > max_rows:
        raise HanovaError(
            f"The complete table of {' × '.join(names)} has {rows:,} rows, and the limit is "
            f"{max_rows:,}. Narrow it with --where, or raise the limit with --max-rows."
        )
