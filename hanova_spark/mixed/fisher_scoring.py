"""Fisher scoring: from REML's two sides to the next variances, none of them negative."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from hanova_spark.core.expr import Floats, ratio

LEAST_CURVATURE = 1e-4  # of a mix of variances, where each alone has 1
FAR = 0.5  # a relative move after which the information is measured again
MOST_TURNS, SLOW_PACE = 6, 0.3  # a search that has turned back so often is in a cycle


class FisherScoring:
    """Takes the free variances alone. Between measurements, BFGS updates the information."""

    def __init__(self, sizes: Floats) -> None:
        self.sizes = sizes
        self.slope = np.eye(len(sizes))
        self.correlations = self.slope
        self.is_stale = True
        self._last: tuple[Floats, Floats] | None = None
        self.least_slopes = np.zeros(len(sizes))  # a working table that lags can mislead BFGS
        self._last_move = np.zeros(len(sizes))
        self._pace = 1.0
        self._turns = 0

    def reset(self, information: Floats, observed: Floats, expected: Floats) -> None:
        """Rescale the average information to the expected, which holds far from the answer too."""
        average = np.maximum(np.diag(information), 0)
        scale = np.sqrt(np.outer(average, average))
        self.correlations = np.clip(ratio(information, scale), -1, 1)
        np.fill_diagonal(self.correlations, 1)
        curvatures, axes = np.linalg.eigh(self.correlations)
        shape = axes * np.maximum(abs(curvatures), LEAST_CURVATURE) @ axes.T
        diagonal = np.maximum(ratio(average * expected, observed), expected**2 / self.sizes)
        self.slope = shape * np.sqrt(np.outer(diagonal, diagonal))
        self._last = None

    def step(
        self, variances: Floats, gap: Floats, least: Floats, most: float
    ) -> tuple[Floats, float]:
        """The next variances, given observed − expected, and how far they have yet to move.

        A move is measured against the variance, or against its standard error if that is larger.
        """
        from scipy.optimize import lsq_linear, nnls  # slow to import; the default needs neither

        if self._last is not None:
            self._learn(variances - self._last[0], self._last[1] - gap)
        self._last = variances, gap
        unit, root = _factorised(self.slope)
        target = root.T @ ((variances - least) / unit) + np.linalg.solve(root, gap * unit)
        proposed = least + unit * nnls(root.T, target, maxiter=50 * len(unit))[0]
        if proposed.max() > most:
            found = lsq_linear(root.T, target, (0, (most - least) / unit), "bvls")
            proposed = np.clip(least + unit * found.x, least, most)

        move = (proposed - variances) / np.maximum(np.minimum(proposed, variances), 2**0.5 * unit)
        distance = float(abs(move).max())
        # Full steps can swing between two far points for ever.
        swings = move @ self._last_move < -0.5 * self._last_move @ self._last_move
        self._turns += bool(move @ self._last_move < 0)
        fastest = 1.0 if self._turns <= MOST_TURNS else SLOW_PACE
        self._pace = min(fastest, self._pace / 2 if swings and distance > FAR else self._pace * 1.5)
        # When what the weights rest on falls, every slope changes by more than BFGS can learn.
        falls = bool(((least > 0) & (proposed < variances / 2)).any())
        self._last_move = move
        self.is_stale = distance > FAR or falls
        return proposed + (1 - self._pace) * (variances - proposed), distance

    def _learn(self, move: Floats, fall: Floats) -> None:
        foreseen = self.slope @ move
        curvature = move @ foreseen
        if curvature <= 0:
            return
        if move @ fall < 0.2 * curvature:  # Powell's damping keeps the slope positive
            mix = 0.8 * curvature / (curvature - move @ fall)
            fall = mix * fall + (1 - mix) * foreseen
        slope = self.slope + np.outer(fall, fall) / (move @ fall)
        slope -= np.outer(foreseen, foreseen) / curvature
        slope += np.diag(np.maximum(self.least_slopes - slope.diagonal(), 0))
        # In a search that runs away, rounding can leave it indefinite. The update is then skipped.
        with suppress(np.linalg.LinAlgError):
            if (slope.diagonal() > 0).all() and np.isfinite(_factorised(slope)[1]).all():
                self.slope = slope


def _factorised(slope: Floats) -> tuple[Floats, Floats]:
    """The units that give it a diagonal of 1, and its Cholesky factor in those."""
    unit = 1 / np.sqrt(np.diag(slope))
    scaled = slope * np.outer(unit, unit) + 1e-12 * np.eye(len(unit))
    return unit, np.asarray(np.linalg.cholesky(scaled), float)
