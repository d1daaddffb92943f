"""Which variances a table can estimate, and where the search for them starts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hanova_spark.core.cells import CellTable, key, n, rows, y
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Design, Floats, uniform
from hanova_spark.core.hanova.levels import factor_design
from hanova_spark.core.mixed.equations import CELL, NOISE, joint_design
from hanova_spark.core.options import Options
from hanova_spark.core.repeats import ENOUGH_DF

LEAST_RESIDUAL = 1e-9  # of the cells' variance; a table that the terms fit exactly needs finite W
ID_SHORTFALL = 0.1


@dataclass(frozen=True)
class Scale:
    """The units in which REML works. Its slopes hold fourth powers, which would overflow."""

    response: float
    weight: float

    @classmethod
    def near(cls, variance: float, weight: float) -> Scale:
        """Powers of two, so that scaling rounds nothing."""
        return cls(*(2.0 ** math.frexp(size)[1] for size in (variance**0.5, weight)))

    def of_variances(self, count: int) -> Floats:
        return self.response**2 * np.append(np.ones(count - 1), self.weight)


@dataclass(frozen=True)
class Components:
    """Each array has an entry for each term, then the cell, then the noise, all to ``scale``."""

    sizes: Floats  # the number of effects
    start: Floats
    least: Floats
    is_free: NDArray[np.bool_]
    within_squares: float
    within_df: float
    notes: tuple[str, ...]
    scale: Scale


def component_names(options: Options) -> list[str]:
    cell = "cell" if options.has_cell_step else options.term_name(options.model_terms[-1])
    return [*map(options.term_name, joint_design(options).terms[1:]), cell, "noise"]


def find_components(cells: CellTable, Z: Design, options: Options) -> Components:
    count, names = cells.count, component_names(options)
    sizes = np.array([*cells.engine.margin_counts(Z)[1:], count, count], float)
    # Terms that group the cells alike have the same sum of squared margin sums of any vector.
    groupings = Z.term_sums(Z.margin_sums(uniform(key, -2) - 0.5) ** 2)
    centred = y - cells.unweighted_mean
    repeats = cells.repeats
    # Misleading repeats say nothing of σ², and nor does the weight that they add to their cells.
    squares, df = (0.0, 0.0) if repeats.mislead else (repeats.squares, repeats.df)
    weight = n / rows if repeats.mislead else n
    sums = [
        groupings,
        centred**2,
        weight / cells.harmonic_weight,
        (weight / cells.harmonic_weight) ** 2,
    ]
    signatures, *totals = cells.engine.run(totals=sums)[1]
    spread, first, second = (float(total[0]) for total in totals)
    is_even = second * count < (1 + 1e-9) * first**2
    spread = spread / count * (spread > count * (1e-15 * cells.unweighted_mean) ** 2)

    is_free = np.full(len(names), True)
    is_free[CELL] = not (options.has_cell_step and options.cell_lambda == math.inf)
    is_given = options.noise_variance is not None or options.unit is not None
    is_free[NOISE] = not is_given and (cells.noise_variance != 0 or not is_free[CELL])
    if not is_free[CELL] and cells.noise_variance == 0 and is_given:
        raise HanovaError(
            "With --noise-variance 0 the cell term is needed. Leave out --cell-lambda."
        )

    cell_is_noise = is_free[NOISE] and df == 0 and is_even
    confounded = _confounded(sizes, signatures[1:], is_free[CELL], cell_is_noise)
    if cell_is_noise:
        confounded |= dict.fromkeys(_terms_with_an_id(cells, Z, options), NOISE)
    notes = []
    if repeats.mislead and not is_given and NOISE not in confounded.values():
        notes.append(f"The noise variance is not taken from repeats: {repeats.shortage()}.")
    for i, partner in confounded.items():
        is_free[i] = False
        why = "it has one level" if partner is None else "the two group the cells alike"
        if partner == NOISE:
            why = f"{repeats.shortage()} (give --noise-variance)"
        other = (
            "the grand mean" if partner is None else f"{names[partner]!r}, which takes its variance"
        )
        notes.append(f"The term {names[i]!r} cannot be told apart from {other}: {why}.")

    start = is_free * spread / max(1, is_free[:NOISE].sum())
    start[NOISE] = cells.noise_variance or is_free[NOISE] * spread * cells.harmonic_weight / 2
    least = np.zeros(len(names))
    if is_free[NOISE]:
        least[NOISE] = min(LEAST_RESIDUAL * spread * cells.harmonic_weight, start[NOISE] / 1e3)
    elif start[NOISE] == 0:
        least[CELL] = LEAST_RESIDUAL * spread
    if spread == 0:
        reason = "every cell has the same mean" if count > 1 else "there is only one cell"
        is_free[:], notes = False, [f"Every term has a variance of 0: {reason}."]
    scale = Scale.near(spread or start[NOISE] / cells.harmonic_weight, cells.harmonic_weight)
    unit = scale.of_variances(len(names))
    return Components(
        sizes, start / unit, least / unit, is_free, squares / unit[NOISE], df, tuple(notes), scale
    )


def _terms_with_an_id(cells: CellTable, Z: Design, options: Options) -> list[int]:
    """Those with a factor that has a level for nearly every cell, and so too few repeats."""
    levels = cells.engine.margin_counts(factor_design(options))
    ids = {
        i
        for i, own in enumerate(levels)
        if cells.count - own <= min(ID_SHORTFALL * cells.count, ENOUGH_DF)
    }
    return [i for i, term in enumerate(Z.terms[1:]) if ids.intersection(term)]


def _confounded(
    sizes: Floats, signatures: Floats, has_cell: bool, cell_is_noise: bool
) -> dict[int, int | None]:
    """For each term that cannot be told from another, the one that takes its variance."""
    confounded: dict[int, int | None] = {}
    for i, signature in enumerate(signatures):
        is_twin = (sizes[:i] == sizes[i]) & np.isclose(signatures[:i], signature, 1e-10, 0)
        if sizes[i] == 1:
            confounded[i] = None
        elif sizes[i] == sizes[CELL] and (has_cell or cell_is_noise):
            confounded[i] = NOISE if cell_is_noise else CELL
        elif is_twin.any():
            confounded[i] = int(is_twin.argmax())
    return confounded | ({CELL: NOISE} if has_cell and cell_is_noise else {})
