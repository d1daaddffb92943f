"""Estimates of a Spark table's size, from which an engine is chosen and its blocks are planned."""

from __future__ import annotations

import math
from functools import cached_property

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from hanova_spark.core.fitting import width_needed
from hanova_spark.core.options import Options
from hanova_spark.core.terms import Term, label_columns
from hanova_spark.engines.spark.frame import SparkFrame
from hanova_spark.engines.spark.session import driver_bytes

SAMPLED_CELLS = 200_000
BYTES_PER_COEFFICIENT = 250  # a solver's vectors, their temporaries and their copies in transit
MOST_OWNED_ON_DRIVER = 4_000_000  # beyond this, sending them to every task costs more than it saves


def coefficient_room(spark: SparkSession, options: Options, owned: bool = False) -> float:
    """How many coefficients the driver can hold during a solve."""
    room = driver_bytes(spark) * 0.5 / BYTES_PER_COEFFICIENT
    return (min(room, MOST_OWNED_ON_DRIVER) if owned else room) / width_needed(options)


class Survey:
    """Each figure is approximate, and is counted only when it is asked for."""

    def __init__(self, rows: SparkFrame, count: int, options: Options) -> None:
        self.rows, self.count, self.options = rows.df, count, options
        self.factors = tuple(range(len(options.factors)))

    @property
    def cells(self) -> float:
        return self._sizes[self.factors]

    @cached_property
    def lead(self) -> int:
        """The factor with the most levels."""
        return max(self.factors, key=lambda factor: self._sizes[factor,])

    @property
    def margins(self) -> float:
        """An upper bound on the number of coefficients."""
        return sum(map(self._most, self.options.model_terms))

    def shared_margins_fit(self, room: float) -> bool:
        """Whether the margins that no single block owns are few enough for the driver."""
        shared = [term for term in self.options.model_terms if self.lead not in term]
        if sum(map(self._most, shared)) > room:
            self._sizes.update(self._distinct([term for term in shared if len(term) > 1]))
        # A level that is dealt over all blocks shares its margins too; there are few such levels.
        dealt = min(self._sizes[self.lead,], self.cells / 100_000)
        with_lead = [term for term in self.options.model_terms if self.lead in term]
        beside_lead = (self._most(tuple(f for f in term if f != self.lead)) for term in with_lead)
        split = sum(min(dealt * each, self.cells) for each in beside_lead)
        if sum(map(self._most, shared)) + split <= room:
            return True
        split *= len(self.lead_levels_above(100_000)) / dealt
        return sum(map(self._most, shared)) + split <= room

    def lead_levels_above(self, cells: float) -> tuple[int, ...]:
        """The hashes of the lead's levels that have more cells than this, from a sample."""
        if cells >= self.cells:
            return ()
        every = math.ceil(self.cells / SAMPLED_CELLS)
        labels = label_columns(self.factors)
        sample = self.rows.selectExpr(
            f"xxhash64({labels[self.lead]}) AS level", f"xxhash64({', '.join(labels)}) AS cell"
        ).where(f"pmod(cell, {every}) = 0")
        sizes = sample.groupBy("level").agg(F.count_distinct("cell").alias("cells"))
        return tuple(row.level for row in sizes.where(F.col("cells") > cells / every).collect())

    def _most(self, term: Term) -> float:
        return self._sizes.get(term) or min(self.cells, math.prod(self._sizes[f,] for f in term))

    @cached_property
    def _sizes(self) -> dict[Term, float]:
        return self._distinct([*((factor,) for factor in self.factors), self.factors])

    def _distinct(self, terms: list[Term]) -> dict[Term, float]:
        if not terms:
            return {}
        counts = [f"approx_count_distinct(xxhash64({', '.join(label_columns(t))}))" for t in terms]
        found = self.rows.selectExpr(*counts).collect()[0]
        return {term: min(self.count, max(1, n)) for term, n in zip(terms, found, strict=True)}
