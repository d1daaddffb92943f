"""Estimates of a Spark table's size, from which an engine is chosen and its blocks are planned."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from hanova_spark.core.protocol import Plan
from hanova_spark.core.terms import Chain, Term
from hanova_spark.frames.spark.frame import SparkFrame
from hanova_spark.frames.spark.session import driver_bytes, python_share
from hanova_spark.frames.spark.storage import without_plan

SAMPLED_CELLS = 100_000
FEWEST_SAMPLED = 1_000
LARGE_LEVEL = 100_000  # about the number of cells from which a level is dealt over all blocks
BYTES_PER_COEFFICIENT = 250  # a solver's vectors, their temporaries and their copies in transit


def coefficient_room(spark: SparkSession, plan: Plan) -> float:
    """How many coefficients the driver can hold during a solve."""
    return driver_bytes(spark) * python_share(spark) / BYTES_PER_COEFFICIENT / plan.width


@dataclass(frozen=True)
class Seen:
    """A term's margins in the sample."""

    cells: int  # sampled
    bound: float  # on the margins of the whole table
    largest: int  # margin's sampled cells


class SizeEstimate:
    """Figures from one sample of the cells, which is drawn when the first of them is asked for."""

    def __init__(self, rows: SparkFrame, count: int, plan: Plan) -> None:
        self.rows = rows
        self.count = count
        self.plan = plan
        self.factors = plan.cell_term

    @property
    def cells(self) -> float:
        _, every, seen = self._sample
        return min(self.count, seen[Term([0])].cells * every)

    @cached_property
    def lead(self) -> int:
        """The factor with the most levels."""
        return max(self.plan.leads, key=lambda factor: self._most(Term([factor])))

    @property
    def margins(self) -> float:
        """An upper bound on the number of coefficients."""
        return sum(map(self._most, self.plan.terms))

    def blocks_fit(self, room: float) -> bool:
        """Whether the margins that no single block owns are few enough for the driver."""
        terms = [J for J in self.plan.terms if J.order < len(self.factors) or isinstance(J, Chain)]
        owner = None if self.lead in self.plan.orders else self.lead
        without_lead = [Term(term) for term in terms if owner not in term]
        with_lead = [term.without(self.lead) for term in terms if owner in term]
        split = len(self.lead_levels_above(LARGE_LEVEL))
        of_split = sum(min(self.cells, split * self._most(term)) for term in with_lead)
        if of_split + sum(map(self._most, without_lead)) > room:
            sample, every, seen = self._sample
            seen |= _look_at(sample, every, [term for term in without_lead if term.order > 1])
        return of_split + sum(map(self._most, without_lead)) <= room

    def lead_levels_above(self, cells: float) -> tuple[int, ...]:
        """The hashes of the lead's levels that have more cells than this."""
        sample, every, seen = self._sample
        if seen[Term([self.lead])].largest <= cells / every:
            return ()
        sizes = sample.groupBy(f"hash_{self.lead}").count()
        return tuple(
            sorted(row[0] for row in sizes.where(F.col("count") > cells / every).collect())
        )

    def _most(self, term: Term) -> float:
        *_, seen = self._sample
        product = math.prod(seen[Term([factor])].bound for factor in term)
        return min(self.cells, product, seen[term].bound if term in seen else math.inf)

    @cached_property
    def _sample(self) -> tuple[DataFrame, int, dict[Term, Seen]]:
        """One cell in ``every``, chosen by its hash so that its number of rows does not matter."""
        hashes = [f"xxhash64({name}) AS hash_{i}" for i, name in enumerate(self.plan.labels)]
        key = f"xxhash64({', '.join(map(self.rows.cheapest, self.plan.labels))})"
        every = math.ceil(self.count / SAMPLED_CELLS)
        while True:
            chosen = self.rows.df.where(f"pmod({key}, {every}) = 0")
            sample = without_plan(chosen.selectExpr(*hashes).distinct())  # its shuffle is kept
            seen = _look_at(sample, every, [Term([factor]) for factor in self.factors])
            sampled = seen[Term([0])].cells if seen else 0
            if every == 1 or sampled >= FEWEST_SAMPLED:
                return sample, every, seen
            every = math.ceil(every * (sampled + 1) / SAMPLED_CELLS)


def _look_at(sample: DataFrame, every: int, terms: Sequence[Term]) -> dict[Term, Seen]:
    """By Good and Turing's rule, the cells of the margins that the sample missed are about as many
    as those that its lone cells stand for."""
    if not terms:
        return {}
    keys = ", ".join(f"xxhash64({', '.join(f'hash_{f}' for f in term)})" for term in terms)
    margins = sample.selectExpr(f"posexplode(array({keys})) AS (term, key)").groupBy("term", "key")
    figures = ["sum(count)", f"sum(if(count = 1, {every}L, 1L))", "max(count)"]
    found = margins.count().groupBy("term").agg(*map(F.expr, figures)).collect()
    return {terms[i]: Seen(*counts) for i, *counts in found}
