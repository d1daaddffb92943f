"""Estimates of a Spark table's size, from which an engine is chosen and its blocks are planned."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from hanova_spark.core.plan import Plan
from hanova_spark.core.terms import Term
from hanova_spark.frames.spark.frame import SparkFrame
from hanova_spark.frames.spark.session import driver_bytes, python_share
from hanova_spark.frames.spark.storage import cache

SAMPLED_CELLS = 100_000
FEWEST_SAMPLED = 1_000
LARGE_LEVEL = 100_000  # about the number of cells from which a level is dealt over all blocks
BYTES_PER_COEFFICIENT = 250  # a solver's vectors, their temporaries and their copies in transit
MOST_OWNED_ON_DRIVER = 4_000_000  # beyond this, sending them to every task costs more than it saves


def coefficient_room(spark: SparkSession, plan: Plan, owned: bool = False) -> float:
    """How many coefficients the driver can hold during a solve."""
    width = plan.width
    room = driver_bytes(spark) * python_share(spark) / BYTES_PER_COEFFICIENT / width
    return min(room, MOST_OWNED_ON_DRIVER / width) if owned else room


class SizeEstimate:
    """Figures from one sample of the cells, which is drawn when the first of them is asked for."""

    def __init__(self, rows: SparkFrame, count: int, plan: Plan) -> None:
        self.rows, self.count, self.plan = rows.df, count, plan
        self.factors = plan.cell_term
        self._is_counted = False

    @property
    def cells(self) -> float:
        _, sampled, every = self._sample
        return min(self.count, sampled * every)

    @cached_property
    def lead(self) -> int:
        """The factor with the most levels."""
        return max(self.factors, key=lambda factor: self._bounds[Term([factor])])

    @property
    def margins(self) -> float:
        """An upper bound on the number of coefficients."""
        return sum(map(self._most, self.plan.terms))

    def blocks_fit(self, room: float) -> bool:
        """Whether the margins that the blocks engine must hold on the driver are few enough.

        Those are the ones that no single block owns or, for ``Engine.rebalance``, all of them.
        """
        terms = [term for term in self.plan.terms if term.order < len(self.factors)]
        if self.plan.rebalances:
            if sum(map(self._most, terms)) > room and not self._is_counted:
                self._count(terms)
            return sum(map(self._most, terms)) <= room
        without_lead = [term for term in terms if self.lead not in term]
        with_lead = [term.without(self.lead) for term in terms if self.lead in term]
        split = len(self.lead_levels_above(LARGE_LEVEL))
        of_split = sum(min(self.cells, split * self._most(term)) for term in with_lead)
        if of_split + sum(map(self._most, without_lead)) > room:
            self._bounds.update(self._estimate([term for term in without_lead if term.order > 1]))
        return of_split + sum(map(self._most, without_lead)) <= room

    def lead_levels_above(self, cells: float) -> tuple[int, ...]:
        """The hashes of the lead's levels that have more cells than this."""
        if cells >= self.cells:
            return ()
        sample, _, every = self._sample
        sizes = sample.groupBy(f"hash_{self.lead}").count()
        return tuple(
            sorted(row[0] for row in sizes.where(F.col("count") > cells / every).collect())
        )

    def _count(self, terms: Sequence[Term]) -> None:
        """Replace the sample's loose bounds by close estimates, from a pass over all rows."""
        counts = [f"approx_count_distinct(xxhash64({', '.join(J.labels)}))" for J in terms]
        self._bounds.update(zip(terms, self.rows.selectExpr(*counts).collect()[0], strict=True))
        self._is_counted = True

    def _most(self, term: Term) -> float:
        product = math.prod(self._bounds[Term([factor])] for factor in term)
        return min(self.cells, product, self._bounds.get(term, math.inf))

    @cached_property
    def _sample(self) -> tuple[DataFrame, int, int]:
        """One cell in ``every``, chosen by its hash so that its number of rows does not matter."""
        hashes = [f"xxhash64({name}) AS hash_{i}" for i, name in enumerate(self.plan.labels)]
        cells, every = self.rows.selectExpr(*hashes), math.ceil(self.count / SAMPLED_CELLS)
        while True:
            chosen = f"pmod(xxhash64({', '.join(cells.columns)}), {every}) = 0"
            sample = cache(cells.where(chosen).distinct())
            sampled = sample.count()
            if every == 1 or sampled >= FEWEST_SAMPLED:
                return sample, sampled, every
            every = math.ceil(every * (sampled + 1) / SAMPLED_CELLS)

    @cached_property
    def _bounds(self) -> dict[Term, float]:
        return self._estimate([Term([factor]) for factor in self.factors])

    def _estimate(self, terms: Sequence[Term]) -> dict[Term, float]:
        """Upper bounds on margins. By Good and Turing's rule, the cells of the margins that the
        sample missed are about as many as those that its lone cells stand for."""
        if not terms:
            return {}
        sample, _, every = self._sample
        keys = ", ".join(f"xxhash64({', '.join(f'hash_{f}' for f in term)})" for term in terms)
        sizes = sample.selectExpr(f"posexplode(array({keys})) AS (term, key)").groupBy(
            "term", "key"
        )
        most = F.expr(f"sum(if(count = 1, {every}L, 1L))")
        return {terms[i]: size for i, size in sizes.count().groupBy("term").agg(most).collect()}
