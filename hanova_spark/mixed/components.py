"""Which variances a table can estimate, and where the search for them starts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hanova_spark.core.cells import CellTable, key, n, rows, y
from hanova_spark.core.covariate_sums import Spread
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Design, Expr
from hanova_spark.core.hashing import uniform
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.repeats import ENOUGH_DF
from hanova_spark.core.terms import GRAND_MEAN, Term
from hanova_spark.families.family import ROUNDING
from hanova_spark.mixed.fixed import FLAT, FLAT_ON_LINK_SCALE, FixedTerms, find_fixed
from hanova_spark.mixed.terms import (
    CELL,
    NOISE,
    ByComponent,
    Component,
    RandomTerms,
)

LEAST_RESIDUAL = 1e-9  # of the cells' variance; a table that the terms fit exactly needs finite W
ID_SHORTFALL = 0.1
LINK_VARIANCE = 1.0  # of all the terms together, at the start
MOST_LINK_VARIANCE = 25.0  # levels with no events beside levels with only events have no finite one
# Saved models are read by these words: see takers.
ALIKE, TAKES = "The term {!r} cannot be told apart from", "{!r}, which takes its variance"
ABSORBED = "The term {!r} gets no effects: the fixed factor"


@dataclass(frozen=True)
class Scale:
    """The units in which REML works. Its slopes hold fourth powers, which would overflow."""

    response: float
    weight: float

    @classmethod
    def near(cls, variance: float, weight: float) -> Scale:
        """Powers of two, so that scaling rounds nothing."""
        return cls(*(2.0 ** math.frexp(size)[1] for size in (variance**0.5, weight)))

    def scaled(self, variances: ByComponent, power: int = 1) -> ByComponent:
        """Variances in these units. With a power of −1, back in the user's."""
        unit = self.response ** (2 * power)
        noise = variances.noise / (unit * self.weight**power)
        return ByComponent(variances.terms / unit, variances.cell / unit, noise)


@dataclass(frozen=True)
class Components:
    """The variances and sums of squares are to ``scale``."""

    names: Mapping[Component, str]
    free: Sequence[Component]  # those that are estimated
    sizes: ByComponent  # the number of effects
    start: ByComponent
    least: ByComponent
    within_squares: float
    within_df: float
    notes: tuple[str, ...]
    scale: Scale
    most: float = math.inf  # of any variance

    @property
    def counts(self) -> ByComponent:
        """How many independent values tell each variance. Rows within cells tell the noise too."""
        return replace(self.sizes, noise=self.sizes.noise + self.within_df)

    @property
    def is_free(self) -> NDArray[np.bool_]:
        return np.array([component in self.free for component in self.names])


def find_components(
    cells: CellTable, terms: RandomTerms, spec: ModelSpec, of_rows: Spread | None = None
) -> Components:
    Z = terms.Z
    names = terms.names
    count = cells.count
    repeats = cells.repeats
    sizes = dict(zip(Z.terms[1:], cells.engine.margin_counts(Z)[1:], strict=True))
    mislead = repeats.of_whole_cells(sizes.get(spec.factors.cell_term, count)).mislead
    # Misleading repeats say nothing of σ², and nor does the weight that they add to their cells.
    squares, df = (0.0, 0.0) if mislead else (repeats.squares, repeats.df)
    signatures, spread, is_even = _look_at(
        cells, terms, n / rows if mislead else _size(cells, spec)
    )

    fixed = find_fixed(cells, terms, spec, sizes, of_rows)
    has_cell = spec.has_cell_term and CELL not in fixed.absorbed and not terms.splits_cells
    is_given = spec.given_noise is not None
    has_noise = not is_given and (cells.noise_variance != 0 or not has_cell)
    if CELL in fixed.absorbed and not (spec.given_noise if is_given else df):
        raise HanovaError(
            f"The fixed factors fit every cell exactly, so the noise must be known, but "
            f"{'it was given as 0' if is_given else repeats.shortage()}. Give a --noise-variance "
            f"above 0, or take {names[fixed.absorbed[CELL]]!r} out of --fixed."
        )
    if not has_cell and cells.noise_variance == 0 and is_given:
        raise HanovaError(
            "With --noise-variance 0 the cell term is needed. Leave out --cell-lambda."
        )
    cell_is_noise = has_noise and df == 0 and is_even
    confounded = _confounded(sizes, count, signatures, has_cell, cell_is_noise)
    if cell_is_noise:
        confounded |= dict.fromkeys(_terms_with_an_id(cells, Z, spec), NOISE)
    confounded, notes = _beside_fixed(confounded, fixed, terms, cells, spec)
    if mislead and not is_given and NOISE not in confounded.values():
        notes.insert(0, f"The noise variance is not taken from repeats: {repeats.shortage()}.")

    is_offered = {spec.factors.cell_term: spec.has_cell_term, CELL: has_cell, NOISE: has_noise}
    is_offered |= dict.fromkeys(fixed.terms, False)
    free = [each for each in names if is_offered.get(each, True) and each not in confounded]
    start, least = _start(cells, Z, free, spread)
    whole = spread + start.noise / cells.harmonic_weight + squares / cells.total_weight
    start = _with_fixed(start, Z, fixed, FLAT * whole)
    if spread == 0:
        reason = "every cell has the same mean" if count > 1 else "there is only one cell"
        # Covariates may still explain some of what varies within the cells.
        free = [NOISE] if spec.covariates and NOISE in free and squares else []
        least = replace(least, noise=LEAST_RESIDUAL * start.noise * bool(free))
        notes = [f"Every term has a variance of 0: {reason}."]
    scale = Scale.near(spread or start.noise / cells.harmonic_weight, cells.harmonic_weight)
    return Components(
        names,
        free,
        ByComponent(np.array([*sizes.values()], float), count, count),
        scale.scaled(start),
        scale.scaled(least),
        scale.scaled(replace(start, noise=squares)).noise,
        df,
        tuple(notes),
        scale,
    )


def components_on_link_scale(
    cells: CellTable, terms: RandomTerms, spec: ModelSpec, dispersion: float
) -> Components:
    """For rates and counts, whose noise variance is the dispersion and whose η needs no scaling."""
    Z = terms.Z
    names = terms.names
    count = cells.count
    family = spec.family
    sizes = dict(zip(Z.terms[1:], cells.engine.margin_counts(Z)[1:], strict=True))
    has_cell = spec.has_cell_term and not terms.splits_cells
    confounded = _confounded(sizes, count, _look_at(cells, terms, n)[0], has_cell, False)
    fixed = find_fixed(cells, terms, spec, sizes)
    confounded, notes = _beside_fixed(confounded, fixed, terms, cells, spec)
    is_offered = {
        spec.factors.cell_term: spec.has_cell_term,
        CELL: has_cell and count > 1,
        NOISE: False,
    } | dict.fromkeys(fixed.terms, False)
    free = [each for each in names if is_offered.get(each, True) and each not in confounded]
    if lone := family.lone_size * (1 + ROUNDING):
        size = _size(cells, spec)
        repeated = [Z.term_sums(Z.margin_sums(size) > lone), size > lone]
        by_term, of_cells = cells.engine.run(totals=repeated)[1]
        counts = dict(zip([*Z.terms, CELL], [*by_term, *of_cells], strict=True))
        counts |= {J: counts.get(Term(J), counts[CELL]) for J in spec.slopes}
        counts |= dict.fromkeys(spec.chains, 1)  # neighbours stand in for repeats
        notes += [
            f"The term {names[each]!r} has a variance of 0: none of its levels has two "
            f"{family.weight_name}."
            for each in free
            if not counts[each]
        ]
        free = [each for each in free if counts[each]]
    share = LINK_VARIANCE / max(1, len(free))
    shares = np.array([share * (term in free) for term in sizes], float)
    start = ByComponent(shares, share * (CELL in free), dispersion)
    return Components(
        names,
        free,
        ByComponent(np.array([*sizes.values()], float), count, count),
        _with_fixed(start, Z, fixed, FLAT_ON_LINK_SCALE),
        ByComponent(0 * shares, 0.0, 0.0),
        0.0,
        0.0,
        tuple(notes),
        Scale(1.0, 1.0),
        MOST_LINK_VARIANCE,
    )


def _size(cells: CellTable, spec: ModelSpec) -> Expr:
    """How much data a cell has. One respondent is one row, whatever the survey weight."""
    return cells.precision if spec.has_survey_weights else n


def _look_at(
    cells: CellTable, terms: RandomTerms, weight: Expr
) -> tuple[dict[Component, float], float, bool]:
    """Each term's signature, the variance of the cells' means, and whether all weigh the same."""
    # Terms that give the cells the same covariance ZKZ' have the same u'ZKZ'u for any vector u.
    Z, u = terms.Z, uniform(key, -2) - 0.5
    of_margins = Z.margin_sums(u)
    groupings = Z.term_sums(of_margins * terms.covariance(of_margins))
    relative = weight / cells.harmonic_weight
    sums = [groupings, u**2, (y - cells.unweighted_mean) ** 2, relative, relative**2]
    of_terms, (of_cells,), *totals = cells.engine.run(totals=sums)[1]
    signatures = dict(zip([*Z.terms, CELL], [*of_terms, of_cells], strict=True))
    squares, first, second = (float(total[0]) for total in totals)
    varies = squares > cells.count * (1e-15 * cells.unweighted_mean) ** 2
    is_even = second * cells.count < (1 + 1e-9) * first**2
    return signatures, squares / cells.count * varies, is_even


def _start(
    cells: CellTable, Z: Design, free: Sequence[Component], spread: float
) -> tuple[ByComponent, ByComponent]:
    """Where the variances start, and how far they may fall."""
    share = spread / max(1, len(set(free) - {NOISE}))
    has_noise = NOISE in free
    noise = cells.noise_variance or has_noise * spread * cells.harmonic_weight / 2
    terms = np.array([share * (term in free) for term in Z.terms[1:]], float)
    least_noise = has_noise * min(LEAST_RESIDUAL * spread * cells.harmonic_weight, noise / 1e3)
    least_cell = LEAST_RESIDUAL * spread * (not has_noise and noise == 0)
    start = ByComponent(terms, share * (CELL in free), noise)
    return start, ByComponent(0 * terms, least_cell, least_noise)


def _terms_with_an_id(cells: CellTable, Z: Design, spec: ModelSpec) -> list[Term]:
    """Those with a factor that has a level for nearly every cell, and so too few repeats."""
    levels = cells.engine.margin_counts(spec.factors.design)
    shortfall = min(ID_SHORTFALL * cells.count, ENOUGH_DF)
    ids = {
        factor
        for factor, level_count in enumerate(levels)
        if cells.count - level_count <= shortfall
    }
    return [
        term
        for term in Z.terms
        if ids.intersection(term) and getattr(term, "along", None) not in ids
    ]


def _confounded(
    sizes: Mapping[Term, int],
    cells: int,
    signatures: Mapping[Component, float],
    has_cell: bool,
    cell_is_noise: bool,
) -> dict[Component, Component]:
    """For each component that cannot be told from another, the one that takes its variance."""
    confounded: dict[Component, Component] = {}
    alike: dict[int, list[Term]] = {}

    def is_like(term: Term, other: Component) -> bool:
        return math.isclose(signatures[term], signatures[other], rel_tol=1e-10)

    for term, size in sizes.items():
        earlier = alike.setdefault(size, [])
        twins = [J for J in earlier if is_like(term, J)]
        earlier.append(term)
        if size == 1:
            confounded[term] = GRAND_MEAN
        elif size == cells and is_like(term, CELL) and (has_cell or cell_is_noise):
            confounded[term] = NOISE if cell_is_noise else CELL
        elif twins:
            confounded[term] = twins[0]
    return confounded | ({CELL: NOISE} if has_cell and cell_is_noise else {})


def _with_fixed(start: ByComponent, Z: Design, fixed: FixedTerms, flat: float) -> ByComponent:
    return replace(
        start, terms=start.terms + flat * np.isin(Z.ids[1:], [J.id for J in fixed.terms])
    )


def _beside_fixed(
    confounded: Mapping[Component, Component],
    fixed: FixedTerms,
    terms: RandomTerms,
    cells: CellTable,
    spec: ModelSpec,
) -> tuple[dict[Component, Component], list[str]]:
    """A fixed term gives its variance to no other. Also returns the notes of all this."""
    names = terms.names
    left = {
        each: other
        for each, other in confounded.items()
        if each not in fixed.terms and each not in fixed.absorbed
    }
    notes = [_note(names[each], other, names, cells) for each, other in left.items()]
    # The cell term goes unmentioned if it was not asked for, or is the lone factor over again.
    is_told = spec.has_cell_term and len(spec.factors) > 1
    notes += [
        f"{ABSORBED.format(names[each])} {names[holder]!r} leaves it nothing to fit."
        for each, holder in fixed.absorbed.items()
        if is_told or each not in (CELL, spec.factors.cell_term)
    ]
    return left | dict(fixed.absorbed), [*notes, *fixed.notes]


def _note(name: str, other: Component, names: Mapping[Component, str], cells: CellTable) -> str:
    start = ALIKE.format(name)
    if other == GRAND_MEAN:
        return f"{start} the grand mean: it has one level."
    why = "the two group the cells alike"
    if other == NOISE:
        why = f"{cells.repeats.shortage()} (give --noise-variance, or --variance for means)"
    return f"{start} {TAKES.format(names[other])}: {why}."


def takers(notes: Sequence[str], names: Mapping[Component, str]) -> dict[Component, Component]:
    """The component that took each one's variance. Every release has saved that in these notes."""
    found = {}
    for note in notes:
        taken = [each for each, name in names.items() if note.startswith(ALIKE.format(name))]
        taker = [each for each, name in names.items() if TAKES.format(name) in note]
        if taken and taker:
            found[taken[0]] = taker[-1]
    return found
