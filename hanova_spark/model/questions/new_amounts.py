"""Bounds for a new row's amount, which is skewed, and may be exactly 0.

The row has a Poisson number of claims, with the mean λ, so it is 0 with the chance E exp(−λ).
Otherwise it is taken as a gamma, for its noise, times a lognormal, for the error of its link. On
the log scale, the distances of their quantiles from their medians add in squares.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

from hanova_spark.core.expr import Expr, as_expr, clip, column, exp, ln, where
from hanova_spark.core.protocol import Frame
from hanova_spark.families.quadrature import normal_rule
from hanova_spark.model.questions.new_counts import NewCount

FEW_CLAIMS, MANY_CLAIMS = 1e-6, 50.0  # beyond these, there is one claim at most, or never none

zero, shape, root, spread, centre = (
    column(f"amount_{name}") for name in ("zero", "shape", "root", "spread", "centre")
)


@dataclass(frozen=True)
class NewAmount(NewCount):
    def std_error(self, error_of_rate: Expr) -> Expr:
        mean, size = self.mean_rate, self._whole_size
        averaged = self.family.averaged_variance(mean, mean, column("link_variance"))
        variance = self._variance(mean) * averaged + (size * error_of_rate) ** 2
        return self._as_response(variance**0.5)

    def bounds(self, rows: Frame, link: Expr, reach: Expr, z: float) -> tuple[Frame, list[Expr]]:
        """If 0 is too likely to be left out, the upper tail takes all the chance of a miss."""
        rows = self._with_distribution(rows.assign(amount_error=reach / z), link)
        tail = NormalDist().cdf(-z)
        is_zero = zero > tail
        below = {"lower": as_expr(tail), "upper": where(is_zero, 1 - 2 * tail, 1 - tail)}
        for name, chance in below.items():
            rows = _with_quantile(rows, f"amount_{name}", (chance - zero) / (1 - zero))
        return rows, [self._as_response(column(f"amount_{name}")) for name in below]

    def _with_distribution(self, rows: Frame, link: Expr) -> Frame:
        """Add the chance of a ``zero``, and the parameters of an amount that is not."""
        a = 2 - self.family.power
        error, claims, some = map(column, ("amount_error", "amount_claims", "amount_some"))
        size = clip(self._whole_size, 0.0, math.inf)
        rows = rows.assign(amount_claims=size * exp(a * link) / self.record.dispersion.phi)
        if not a:
            centre = ln(size) + link
            return rows.assign(
                amount_zero=size.equals(0),
                amount_shape=claims,
                amount_root=1 / 3,
                amount_spread=error,
                amount_centre=centre,
            )
        nodes, weights = normal_rule(0.0)
        rows = rows.assign(amount_claims=claims / a)
        few = clip(claims, FEW_CLAIMS, MANY_CLAIMS)
        rows = rows.assign(
            amount_zero=exp(0 - claims * exp(a * error * nodes + 0.0)) @ weights[:, None],
            amount_some=1 - exp(0 - few),
        )
        # A higher mean makes a rare amount more likely, and only in part larger.
        rows = rows.assign(amount_spread=error * (1 - a * few * (1 - some) / some))
        # A sum of claims is less skewed than a gamma, so another root than the cube's is normal.
        u = 1 / (a * few)
        second, third = some * (1 + u), some**2 * (1 + 3 * u + self.family.power * u**2)
        return rows.assign(
            amount_root=clip(1 - (third - 3 * second + 2) / (second - 1) ** 2 / 3, 1 / 3, 1.0),
            amount_shape=1 / (some * (1 + 1 / (a * clip(claims, FEW_CLAIMS, math.inf))) - 1),
            amount_centre=ln(size / (1 - zero)) + link + (error**2 - spread**2) / 2,
        )


def _with_quantile(rows: Frame, name: str, chance: Expr) -> Frame:
    """``chance`` is that of a smaller amount, among those above 0. If it is none, 0 is returned."""
    q, z, median, far = (column(f"amount_{each}") for each in ("chance", "z", "median", "far"))
    rows = rows.assign(amount_chance=clip(chance, 0.0, 1.0))
    rows = rows.assign(amount_z=_normal_quantile(q))
    rows = rows.assign(
        amount_median=_log_gamma_quantile(as_expr(0.5), as_expr(0.0)),
        amount_far=_log_gamma_quantile(q, z),
    )
    distance = where(z < 0, -1.0, 1.0) * ((far - median) ** 2 + (spread * z) ** 2) ** 0.5
    return rows.assign(**{name: where(q > 0, exp(centre + median + distance), 0.0)})


def _normal_quantile(chance: Expr) -> Expr:
    """Hastings's approximation, which is within 0.003."""
    t = (-2 * ln(where(chance < 0.5, chance, 1 - chance))) ** 0.5
    out = t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t))
    return where(chance < 0.5, -1.0, 1.0) * out


def _log_gamma_quantile(chance: Expr, z: Expr) -> Expr:
    """For a mean of 1. Its ``root`` is nearly normal, but near 0, where the chance is a power."""
    normal = ln(clip(1 + root * ((root - 1) / (2 * shape) + z / shape**0.5), 0.0, math.inf)) / root
    # Gosper's Γ(shape + 1) = √((2 shape + 1/3) π) (shape / e)^shape.
    near_zero = (ln(chance) + ln((2 * shape + 1 / 3) * math.pi) / 2) / shape - 1
    return where(normal > near_zero, normal, near_zero)
