"""Covariates: slopes β with no penalty, estimated jointly with the effects.

Each covariate is solved beside y, as one more right-hand side. With P₀ the matrix that takes a
response to its scores, and A the sums of products within cells,

    S β = X'P₀y + A_xy / σ²,    S = X'P₀X + A_xx / σ²

and S⁻¹ is the covariance of the slopes' errors. The solves are linear, so the effects of y − Xβ are
the same combination of the columns' effects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hanova_spark.core.cells import CellTable, n, y
from hanova_spark.core.covariate_sums import Spread
from hanova_spark.core.errors import HanovaError, counted
from hanova_spark.core.expr import Expr, Floats, column, stack
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.terms import covariate_column
from hanova_spark.mixed.components import Components
from hanova_spark.mixed.henderson import Henderson, Response
from hanova_spark.mixed.record import SlopeRecord

COLLINEAR = 1e-11  # the share of a covariate's variance that those before it may leave unexplained
ROUNDING = 1e-13
LEAST_NOISE = 1e-12  # to scale
MOST_LINK_ERROR = 10.0  # of a slope times its covariate's deviation, given the other covariates


@dataclass(frozen=True)
class Estimates:
    """The effects and the slopes at given variances."""

    data: Expr  # y, and then X
    solved: Expr  # the effects of each of those columns
    mix: Floats  # takes them to y − Xβ, and then to XL, where LL' = S⁻¹
    within: Floats  # the sum of squares within cells of each mixed column

    @property
    def effects(self) -> Expr:
        return self.solved @ self.mix[:, :1]

    @property
    def adjusted(self) -> Expr:
        """y − Xβ."""
        return self.data @ self.mix[:, :1]

    @property
    def regression(self) -> Expr:
        """Xβ."""
        return self.data @ (np.eye(len(self.mix), 1) - self.mix[:, :1])


@dataclass(frozen=True)
class Covariates:
    """X holds uncorrelated combinations of the user's columns, so their units do not matter."""

    centres: Floats
    whitening: Floats  # from the centred columns to X; the row of one that is left out is 0
    within: Floats  # A, for the response and the user's columns
    scaled_within: Floats  # A, for y and X
    notes: tuple[str, ...]

    def beside(self, response: Expr) -> Expr:
        return stack([response, *_centred(self.centres)]) @ _with_response(self.whitening)

    def solve(
        self, model: Henderson, response: Expr, last: Estimates | None, tol: float
    ) -> Estimates:
        data = self.beside(response)
        nothing = model.no_effects(data.width)
        solved = model.solve(
            Response(nothing, data), last.solved if last else nothing, "effects", tol
        )
        return self.estimates(model, data, solved)

    def estimates(self, model: Henderson, data: Expr, solved: Expr) -> Estimates:
        mix = np.eye(data.width)
        if data.width > 1:
            # This form of X'P₀X is off by only the square of what a solve has left undone.
            left = data - model.Z @ solved
            pairs = [(left, model.W * left), (solved, model.penalty(solved))]
            totals = [
                columns.take([j]) * other for columns, other in pairs for j in range(data.width)
            ]
            S = np.reshape(model.solver.engine.run(totals=totals)[1], (2, *mix.shape)).sum(axis=0)
            S += self.scaled_within / max(model.variances.noise, LEAST_NOISE)
            # A response that never varies has no weights, and so no slopes.
            root = _inverse_root(S[1:, 1:]) if S.any() else S[1:, 1:]
            mix[1:] = np.column_stack([-root @ (root.T @ S[1:, 0]), root])
        return Estimates(data, solved, mix, abs(np.diag(mix.T @ self.scaled_within @ mix)))

    def record(
        self, model: Henderson, estimates: Estimates, unit: float
    ) -> tuple[SlopeRecord | None, dict[str, Expr]]:
        """The slopes in the user's units, and the columns of what their errors do to the effects.

        An error δ in the slopes moves the effects by −Hδ, where H holds the covariates' effects.
        """
        if not len(self.centres):
            return None, {}
        mix = unit * estimates.mix
        moves = [estimates.solved @ -mix[:, 1:]] if len(mix) > 1 else []
        columns, of_mean = model.kept_errors(moves)
        by_covariate = self.whitening @ mix[1:]
        record = SlopeRecord(
            self.centres.tolist(),
            [-float(weights[0]) if weights.any() else None for weights in by_covariate],
            by_covariate[:, 1:].tolist(),
            of_mean,
            self.within.tolist(),
        )
        return record, dict(zip(record.error_columns, columns, strict=True))

    def of_separation(self, record: SlopeRecord | None, spec: ModelSpec) -> list[str]:
        """A slope that runs off to infinity stops where the rows weigh nothing any more."""
        if record is None or spec.family.is_linear:
            return []
        errors = np.linalg.norm(record.errors, axis=1)
        inverse_deviations = np.linalg.norm(self.whitening, axis=1)
        names = " or ".join(
            repr(spec.covariates[j])
            for j, slope in record.fitted.items()
            if errors[j] > max(abs(slope), MOST_LINK_ERROR * inverse_deviations[j])
        )
        note = (
            f"The data does not determine the slope of {names}. A covariate that separates the "
            f"rows with {spec.family.event}s from those without has no finite slope. Leave such a "
            "one out."
        )
        return [note] if names else []


def find_covariates(
    cells: CellTable, spec: ModelSpec, components: Components, spread: Spread | None
) -> Covariates:
    """``spread`` is that of the rows. Without one, the covariates are constant within cells."""
    count = len(spec.covariates)
    centres, between = _between_cells(cells, count)
    within = np.zeros_like(between)
    if spread is not None:
        within = spread.products - between
        sizes = spread.products.diagonal()
        # Where a covariate is constant within cells, only rounding error is left.
        error = ROUNDING * (sizes + abs(spread.means) * np.sqrt(abs(sizes) * spread.weight))
        varies = within.diagonal() > 100 * error
        within *= np.outer(varies, varies)
    used = within * (components.within_df > 0)  # repeats that mislead about σ² are left out
    total = (between + used)[1:, 1:] / cells.total_weight
    if not np.isfinite(total).all():
        raise HanovaError("The squares of a covariate overflow. Rescale the covariates.")
    whitening, notes = _whitened(total, centres, spec)
    slopes = whitening.shape[1]
    df = cells.count - 1 + components.within_df
    if 0 < df <= slopes and spec.family.is_linear and spec.given_noise is None:
        notes += (
            f"There are too few rows to estimate the noise beside {counted(slopes, 'slope')}, so "
            "the standard errors mean nothing. Add rows, or leave out covariates.",
        )

    to_scale = _with_response(whitening, 1 / components.scale.response)
    scaled = to_scale.T @ used @ to_scale / components.scale.weight
    scaled[0, 0] = components.within_squares
    return Covariates(centres, whitening, within, scaled, notes)


def _between_cells(cells: CellTable, count: int) -> tuple[Floats, Floats]:
    """The covariates' means, and the sums of products of the cells' means about them."""
    if count == 0:
        return np.zeros(0), np.zeros((1, 1))
    (sums,) = cells.engine.run(totals=[stack(column(covariate_column(j)) for j in range(count))])[1]
    centres = sums / cells.total_weight
    centred = [y - cells.mean, *_centred(centres)]
    weighted = n * stack(centred)
    return centres, np.array(cells.engine.run(totals=[each * weighted for each in centred])[1])


def _whitened(
    covariance: Floats, centres: Floats, spec: ModelSpec
) -> tuple[Floats, tuple[str, ...]]:
    """Gram and Schmidt's method, which keeps the first of any covariates that are collinear."""
    whitening = np.zeros((len(centres), 0))
    notes = []
    for j, name in enumerate(spec.covariates):
        direction = np.eye(len(centres))[j] - whitening @ (whitening.T @ covariance[j])
        variance = direction @ covariance @ direction
        if covariance[j, j] <= (100 * ROUNDING * centres[j]) ** 2:
            notes.append(f"The covariate {name!r} is constant, so it was left out.")
        elif variance <= COLLINEAR * covariance[j, j]:
            shares = abs(direction[:j]) * np.sqrt(covariance.diagonal()[:j] / covariance[j, j])
            others = " and ".join(repr(spec.covariates[i]) for i in np.flatnonzero(shares > 1e-5))
            notes.append(f"The covariate {name!r} is collinear with {others}, so it was left out.")
        else:
            whitening = np.column_stack([whitening, direction / variance**0.5])
    return whitening, tuple(notes)


def _inverse_root(information: Floats) -> Floats:
    try:
        return linalg.solve_triangular(linalg.cholesky(information), np.eye(len(information)))
    except linalg.LinAlgError:
        raise HanovaError(
            "The slopes cannot be told apart, because a few extreme values of a covariate dwarf "
            "all its others. Look for a code such as 999999999, or give the covariate's logarithm."
        ) from None


def _centred(centres: Floats) -> list[Expr]:
    return [column(covariate_column(j)) / n - centre for j, centre in enumerate(centres)]


def _with_response(whitening: Floats, factor: float = 1.0) -> Floats:
    matrix = np.pad(whitening, (1, 0))
    matrix[0, 0] = factor
    return matrix
