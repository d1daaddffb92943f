"""What the repeated rows of cells tell about the noise variance σ²."""

from __future__ import annotations

import math
from dataclasses import dataclass

from hanova_spark.core.errors import counted

FEW = 0.2  # degrees of freedom for each cell
LEAST_DF = 5
ENOUGH_DF = 50
CHANCE = 0.01  # that σ² is above its upper limit
CHANCE_BESIDE_ID = 1e-4  # the interactions of a factor with so few rows are seldom real
LEAST_ID_LEVELS = 50


@dataclass(frozen=True)
class Repeats:
    cells: float
    repeated: float  # the cells with more than one row
    df: float
    varied_df: float  # of the cells whose rows differ
    squares: float

    @property
    def are_few(self) -> bool:
        """A line that was pasted many times gives many degrees of freedom, but all in one cell."""
        return (self.df if self.repeated >= LEAST_DF else self.repeated) <= FEW * self.cells

    @property
    def mislead(self) -> bool:
        """Whether they are few, and so alike that pasted lines or luck may explain them."""
        needed = min(max(LEAST_DF, self.df / 2), ENOUGH_DF)
        return self.df > 0 and self.are_few and self.varied_df < needed

    @property
    def variance(self) -> float | None:
        return None if self.df == 0 or self.mislead else self.squares / self.df

    def of_whole_cells(self, count: int) -> Repeats:
        """For ``mislead``, if these are of the parts of so many cells. Parts are repeats too."""
        further = self.cells - count
        repeated = min(count, self.repeated + further)
        return Repeats(count, repeated, self.df + further, self.varied_df + further, self.squares)

    def are_beside_id(self, levels: float) -> bool:
        """Whether they are few, and a factor of this many levels is nearly but not quite an id."""
        least = max((self.cells + self.df) / 2, LEAST_ID_LEVELS)
        return self.are_few and self.df < ENOUGH_DF and least < levels < self.cells - ENOUGH_DF

    def upper_limit(self, levels: float) -> float:
        """A one-sided confidence limit for σ², where the finest factor has this many levels."""
        from scipy.special import chdtri  # slow to import, and most tables need none of it

        chance = CHANCE_BESIDE_ID if self.are_beside_id(levels) else CHANCE
        return self.squares / float(chdtri(self.df, 1 - chance)) if self.df else math.inf

    def shortage(self, noun: str = "cell") -> str:
        """Why they do not give σ²."""
        if self.df == 0:
            return f"no {noun} has two rows"
        verb = "has" if self.repeated == 1 else "have"
        alike = ", and those rows agree" if self.varied_df == 0 else ""
        return (
            f"only {self.repeated:,.0f} of {counted(self.cells, noun)} {verb} repeated rows{alike}"
        )
