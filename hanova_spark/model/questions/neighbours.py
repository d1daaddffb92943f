"""What a margin of a chain borrows from the nearest stored margins before it and after it.

With l and r its correlations with them, or 0 where there is none, its effect is

    [l(1 − r²) c_before + r(1 − l²) c_after] / (1 − l²r²)

plus a part of its own, which is independent of every stored effect. A stored margin is its own
neighbour before it, with l = 1. Two margins i and j in one gap, i first, have own parts with the
covariance (1 − lᵢ²)(1 − rⱼ²) / (1 − l²r²) times their correlation and the chain's variance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from hanova_spark.core.expr import Expr, add_up, apply, column, exp, has_label, where
from hanova_spark.core.ordering import REACH
from hanova_spark.core.protocol import Frame, Lookup
from hanova_spark.core.terms import Chain, label_column
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.positions import position_column, with_positions

SIDES = ("before", "after")
# exp(position / REACH) would overflow. So positions count from the middle of a stretch this long,
# and margins in different stretches count as unrelated.
STRETCH = 300.0

at, early, late = map(column, ("at", "early", "late"))


@dataclass(frozen=True)
class Neighbours:
    """Of each row's margin in one chain. The expressions are for a frame from ``added_to``."""

    model: Model
    chain: Chain

    def added_to(self, rows: Frame) -> Frame:
        if self._name("before", "weight") in rows.columns:
            return rows
        model, chain = self.model, self.chain
        summary = model.summary
        label = label_column(chain.along)
        values = ["effect", *(() if summary.family.is_linear else ["variance"])]
        stored = with_positions(model, model.effects(chain, *values[1:]), chain.along, True)
        stored = stored.assign(at=self._position, label=column(label))
        stored = stored.select(*self._others, "at", "label", *values)
        rows = with_positions(model, rows, chain.along)
        kept = rows.columns
        rows = rows.assign(at=self._position).join_neighbours(
            stored, self._others, "at", summary.margin_count(chain), self._longest
        )
        correlations = {
            self._name(side, "correlation"): exp(abs(at - column(f"{side}_at")) / -REACH).or_else(0)
            for side in SIDES
        }
        found = {
            self._name(side, name): column(f"{side}_{name}")
            for side in SIDES
            for name in ("at", "label", *values)
        }
        rows = rows.assign(**correlations, **found).select(*kept, *correlations, *found)
        left, right = self._correlations
        return rows.assign(
            **{
                self._name("before", "weight"): left * (1 - right**2) / self._gap,
                self._name("after", "weight"): right * (1 - left**2) / self._gap,
            }
        )

    @property
    def effect(self) -> Expr:
        return self._borrowed([self._of(side, "effect") for side in SIDES])

    @property
    def borrowed_variance(self) -> Expr:
        """Under a link. The errors of two neighbours count as one, which they nearly are."""
        return self._borrowed([abs(self._of(side, "variance")) ** 0.5 for side in SIDES]) ** 2

    @property
    def own_share(self) -> Expr:
        """Of the chain's variance, in the margin's own part."""
        left, right = self._correlations
        return (1 - left**2) * (1 - right**2) / self._gap

    def scaled(self, share: Expr) -> dict[str, Expr]:
        """The ``shared`` variance that this is a share of, and its allowance, the ``doubt``."""
        summary = self.model.summary
        record = summary.warm_start
        assert record is not None
        return {
            "shared": record.by_term(summary.options.spec)[self.chain] * share,
            "doubt": record.chain_allowances.get(str(self.chain.id), 0.0) * share,
        }

    def lookups(self, table: Frame, rows: float) -> list[Lookup]:
        """Those that borrow from a table with the chain's labels."""
        label = label_column(self.chain.along)
        return [
            Lookup(
                table.assign(**{self._name(side, "label"): column(label)}),
                [*self._others, self._name(side, "label")],
                rows,
                self._name(side, "found"),
                self._of(side, "weight"),
            )
            for side in SIDES
        ]

    def squares(self, rows: Frame, keys: Sequence[str], gradient: Expr) -> Frame:
        """By group, ``scaled``: the variance of the sum of the own parts times the gradient."""
        margins = self._margins(rows, keys, gradient)
        sums = margins.running_sums(self._gaps(keys), "at", so_far=early)
        return sums.sum_by(keys, **self.scaled(late * (2 * column("so_far") - early)))

    def products(self, rows: Frame, key: str, label: str, gradient: Expr) -> Frame:
        """By group, ``scaled``: the covariance of that sum with that of the labelled group."""
        gaps = self._gaps([])
        base = self._margins(rows.where(has_label(key, label)), [], gradient).assign(
            backwards=0 - at
        )
        base = base.running_sums(gaps, "at", so_far=early)
        base = base.running_sums(gaps, "backwards", to_come=late)
        both = self._margins(rows, [key], gradient).join_neighbours(
            base.select(*gaps, "at", "so_far", "to_come"), self._others, "at", None, self._longest
        )
        before, after = (
            column(f"{side}_gap").equals(column("gap"))
            * column(f"{side}_stretch").equals(column("stretch"))
            for side in SIDES
        )
        of_before = where(before, late * column("before_so_far"), 0.0)
        of_after = where(after, early * column("after_to_come"), 0.0)
        return both.sum_by([key], **self.scaled(of_before + of_after))

    def _margins(self, rows: Frame, keys: Sequence[str], gradient: Expr) -> Frame:
        """Those never seen, in each group. A pair's covariance is ``early`` times ``late``."""
        left, right = self._correlations
        stretch = apply("floor", self._position / STRETCH + 0.5)
        growth = exp((self._position - STRETCH * stretch) / REACH)
        rows = rows.where(self.own_share).assign(
            at=self._position, gap=self._of("before", "at").or_else(-math.inf), stretch=stretch
        )
        return rows.sum_by(
            [*self._gaps(keys), "at"],
            early=gradient * (1 - left**2) * growth,
            late=gradient * (1 - right**2) / self._gap / growth,
        )

    def _gaps(self, keys: Sequence[str]) -> list[str]:
        return [*dict.fromkeys([*keys, *self._others]), "gap", "stretch"]

    def _borrowed(self, values: Sequence[Expr]) -> Expr:
        pairs = zip(SIDES, values, strict=True)
        return add_up([self._of(side, "weight") * value.or_else(0.0) for side, value in pairs])

    def _name(self, side: str, name: str) -> str:
        return f"{side}_{name}_{self.chain.id}"

    def _of(self, side: str, name: str) -> Expr:
        return column(self._name(side, name))

    @property
    def _others(self) -> list[str]:
        return self.chain.without(self.chain.along).labels

    @property
    def _position(self) -> Expr:
        return column(position_column(self.chain.along))

    @property
    def _longest(self) -> int:
        summary = self.model.summary
        return summary.factor_levels[summary.options.factors.sorted[self.chain.along]]

    @property
    def _correlations(self) -> list[Expr]:
        return [self._of(side, "correlation") for side in SIDES]

    @property
    def _gap(self) -> Expr:
        left, right = self._correlations
        return 1 - (left * right) ** 2
