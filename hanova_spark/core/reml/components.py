"""Which variances a table can estimate, and where the search for them starts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hanova_spark.core.cells import CellTable, degrees_of_freedom, key, n, ss, y
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Design, Floats, uniform
from hanova_spark.core.options import Options
from hanova_spark.core.reml.mixed import CELL, NOISE, joint_design

LEAST_RESIDUAL = 1e-9  # of the cells' variance; a table that the terms fit exactly needs finite W


@dataclass(frozen=True)
class Components:
    """Each array has an entry for each term, then for the cell, then for the noise."""

    sizes: Floats  # the number of effects
    start: Floats
    least: Floats
    is_free: NDArray[np.bool_]
    within_squares: float
    within_df: float
    notes: tuple[str, ...]


def component_names(options: Options) -> list[str]:
    cell = "cell" if options.has_cell_step else options.term_name(options.model_terms[-1])
    return [*map(options.term_name, joint_design(options).terms[1:]), cell, "noise"]


def find_components(cells: CellTable, Z: Design, options: Options) -> Components:
    count, names = cells.count, component_names(options)
    sizes = np.array([*cells.engine.margin_counts(Z)[1:], count, count], float)
    # Terms that group the cells alike have the same sum of squared margin sums of any vector.
    groupings = Z.term_sums(Z.margin_sums(uniform(key, -2) - 0.5) ** 2)
    centred = y - cells.unweighted_mean
    sums = [
        groupings,
        ss,
        degrees_of_freedom(options),
        centred**2,
        abs(n / cells.harmonic_weight - 1),
    ]
    signatures, *totals = cells.engine.run(totals=sums)[1]
    squares, df, spread, unevenness = (float(total[0]) for total in totals)
    spread = spread / count * (spread > count * (1e-15 * cells.unweighted_mean) ** 2)

    is_free = np.full(len(names), True)
    is_free[CELL] = not (options.has_cell_step and options.cell_lambda == math.inf)
    is_given = options.noise_variance is not None or options.unit is not None
    is_free[NOISE] = not is_given and (cells.noise_variance != 0 or not is_free[CELL])
    if not is_free[CELL] and cells.noise_variance == 0 and is_given:
        raise HanovaError(
            "With --noise-variance 0 the cell term is needed. Leave out --cell-lambda."
        )

    heirs = _heirs(
        sizes,
        signatures[1:],
        is_free[CELL],
        is_free[NOISE] and df == 0 and unevenness < 1e-9 * count,
    )
    notes = []
    for i, heir in heirs.items():
        is_free[i] = False
        why = "it has one level" if heir is None else "the two group the cells alike"
        if heir == NOISE:
            why = "no cell has two rows (give --noise-variance)"
        other = "the grand mean" if heir is None else f"{names[heir]!r}, which takes its variance"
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
    return Components(sizes, start, least, is_free, squares, df, tuple(notes))


def _heirs(
    sizes: Floats, signatures: Floats, has_cell: bool, cell_is_noise: bool
) -> dict[int, int | None]:
    """For each term that cannot be told from another, the one that takes its variance."""
    heirs: dict[int, int | None] = {}
    for i, signature in enumerate(signatures):
        is_twin = (sizes[:i] == sizes[i]) & np.isclose(signatures[:i], signature, 1e-10, 0)
        if sizes[i] == 1:
            heirs[i] = None
        elif sizes[i] == sizes[CELL] and (has_cell or cell_is_noise):
            heirs[i] = NOISE if cell_is_noise else CELL
        elif is_twin.any():
            heirs[i] = int(is_twin.argmax())
    return heirs | ({CELL: NOISE} if has_cell and cell_is_noise else {})
