"""All that differs by the response's distribution.

The model holds for the link η, and a row's mean is g(η). A row is a value y with a weight n, such
as a rate with its trials or its exposure. So the rows of every family pool into cells alike.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, Floats, as_expr, clip, exp, ln, outside
from hanova_spark.families.quadrature import normal_rule

MOST_LINK_OFFSET = 100  # more is a count or a rate that lacks its logarithm
LEAST_RAW_MEAN = 1e-6  # of the overall one; a raw rate of 0 would have an infinite deviance
ROUNDING = 1e-9


class Column(NamedTuple):
    name: str  # the user's
    values: Expr


class Fault(NamedTuple):
    column: str  # the user's name for it
    rule: str  # what each value must be
    is_broken: Expr


@dataclass(frozen=True)
class Family(ABC):
    """The defaults suit a mean above 0 that is fitted through a link."""

    name: ClassVar[str]
    most_variance: float = 0.0  # of the links over which it averages; a large one takes more nodes
    power: float = 1.0  # p, where the variance goes as μᵖ for a small mean

    # The link and the variance.

    is_linear: ClassVar[bool] = False  # η is the mean, and the variance is constant: no IRLS
    is_canonical: ClassVar[bool] = False  # g′ equals the variance
    most: ClassVar[float] = math.inf  # the highest possible mean
    is_amount: ClassVar[bool] = False  # the response has a unit, and does not count events
    takes_power: ClassVar[bool] = False  # from --tweedie-power

    @abstractmethod
    def link(self, mean: Expr) -> Expr:
        """η."""

    @abstractmethod
    def inverse(self, link: Expr) -> Expr:
        """g."""

    @abstractmethod
    def derivative(self, mean: Expr) -> Expr:
        """g′, at the link that has this mean."""

    @abstractmethod
    def variance(self, mean: Expr) -> Expr:
        """That of a row of weight 1, at a dispersion of 1."""

    def up_to(self, variance: float) -> Self:
        return replace(self, most_variance=variance)

    def with_power(self, power: float | None) -> Self:
        return replace(self, power=power) if power and self.takes_power else self

    def averaged(self, link: Expr, variance: Expr) -> tuple[Expr, Expr]:
        """E g(η) and E g′(η) for a normal η."""
        mean, weights = self.at_nodes(link, variance)
        return mean @ weights, self.derivative(mean) @ weights

    def averaged_variance(self, mean: Expr, derivative: Expr, variance: Expr) -> Expr:
        """E V over that η, as a multiple of V at the mean. It takes the results of ``averaged``."""
        return derivative / self.derivative(mean)

    def curvature(self, y: Expr, mean: Expr) -> Expr:
        """The observed information about η over the expected, which a canonical link makes 1."""
        return as_expr(1.0)

    def at_nodes(self, link: Expr, variance: Expr) -> tuple[Expr, Floats]:
        """g(η) at each node of the quadrature, and a column of the nodes' weights."""
        nodes, weights = normal_rule(self.most_variance)
        # A variance of 0 must not give −0: see number() in frames/spark/compile.py.
        return self.inverse(link + (variance**0.5 * nodes + 0.0)), weights[:, None]

    def drift(self, link: Expr, variance: Expr) -> Expr:
        """About how far the link must move, for a unit more of variance, to keep E g(η)."""
        return as_expr(-0.5)

    def working_weight(self, gradient: Expr, mean: Expr) -> Expr:
        """IRLS's n g′² / V, from the gradient n g′."""
        if self.is_canonical:
            return gradient
        return gradient * self.derivative(mean) / self.variance(mean)

    # The dispersion: see mixed/dispersion.py.

    least_dispersion: ClassVar[float] = ROUNDING  # of φ
    most_alpha: ClassVar[float] = math.inf
    extra_power: ClassVar[float] = 0.0
    lone_size: ClassVar[float] = 0.0  # e₀; rows or levels no larger can show no effect of their own

    def shows_dispersion(self, n: Expr, y: Expr, ss: Expr) -> Expr | None:
        """Whether a cell's rows could vary more than the family says. None if any rows could."""
        return None

    def extra_ratio(self, mean: Expr) -> Expr:
        """X / V, where αX is the variance of the true means of a cell's rows."""
        return mean**self.extra_power if self.extra_power else as_expr(1.0)

    def unbiased_variances(
        self, mean: Expr, of_v: Expr, of_x: Expr, most: Expr
    ) -> tuple[Expr, Expr]:
        """V and X, from an estimate of the mean whose own variance is of_v · V + of_x · X.

        ``most`` is what of_v + of_x would be if each row were worth one trial.
        """
        variance = self.variance(mean)
        return variance, clip(mean * mean - of_v * variance, 0.0, math.inf) / (1 + of_x)

    # The offset. It is on the link scale in every row and in every saved cell.

    absorbs_offset: ClassVar[bool] = False  # whether ``fold_offset`` leaves none of it to η

    def fold_offset(self, n: Expr, y: Expr, offset: Expr) -> tuple[Expr, Expr, Expr]:
        """A row's n and y for the fit, and what to sum over rows in order to pool their offsets."""
        return n, y, n * offset

    def unfold_offset(self, n: Expr, y: Expr, summed: Expr) -> tuple[Expr, Expr, Expr]:
        """The inverse of ``fold_offset``, for rows that were pooled in between."""
        return n, y, summed / n

    # What is valid.

    size_option: ClassVar[str | None] = None  # names the column by which y is divided
    has_classes: ClassVar[bool] = False  # whether a response of two classes is a case of it

    def check_options(self, given: Mapping[str, Any]) -> None:
        for name, flag in (("noise_variance", "--noise-variance"), ("variance", "--variance")):
            if given[name] is not None:
                raise HanovaError(
                    f"With --family {self.name}, a row's variance follows from its mean. Leave "
                    f"{flag} out; --dispersion scales that variance."
                )
        if given["std_error"] is not None:
            raise HanovaError(
                f"With --family {self.name}, a row's variance follows from its mean. For estimates "
                "with known standard errors, leave --family out. Otherwise leave --std-error out."
            )

    def faults(self, response: Column, size: Column | None, is_weighted: bool) -> list[Fault]:
        """The rules for a row that has a response, before that is divided by its size."""
        faults = [Fault(response.name, "0 or more", response.values < 0)]
        if size is not None:
            faults.append(Fault(size.name, "a finite number, 0 or more", outside(size.values, 0)))
        return faults

    def offset_faults(self, offset: Column) -> list[Fault]:
        rule = f"a {self.scale}, between -{MOST_LINK_OFFSET} and {MOST_LINK_OFFSET}"
        return [Fault(offset.name, rule, abs(offset.values) > MOST_LINK_OFFSET)]

    def check_mean(self, mean: float) -> None:
        if not 0 < mean < self.most:
            raise HanovaError(
                f"The response has {self.extreme(mean)}, so no {self.noun} can be estimated. "
                "Add data."
            )

    # How a prediction is judged.

    loss: ClassVar[tuple[str, str]] = ("deviance", "deviance")  # its key, and its name

    @abstractmethod
    def deviance(self, y: Expr, mean: Expr) -> Expr:
        """That of a row of weight 1."""

    def losses(self, y: Expr, mean: Expr) -> dict[str, Expr]:
        """Those that an evaluation gives beside the squared and the absolute error."""
        return {"deviance": self.deviance(y, mean)}

    def raw_baseline(self, raw: Expr, overall: float) -> Expr:
        """A cell's raw mean as a prediction, whose loss must be finite."""
        least = LEAST_RAW_MEAN * min(overall, self.most - overall)
        return clip(raw, least, self.most - least)

    # Words for the reader.

    scale: ClassVar[str]  # what η is
    weight_name: ClassVar[str] = "weight"
    mean_name: ClassVar[str] = "Mean"
    overall_name: ClassVar[str] = "Grand mean"
    data_measure: ClassVar[str] = "weight"  # or "rows", where a weight has a unit of its own
    noun: ClassVar[str] = "rate"  # what a prediction is
    event: ClassVar[str] = "event"  # what a response above 0 shows
    decided: ClassVar[str] = "whether there is an event"  # by a term with a huge variance

    @property
    def title(self) -> str:
        return f"{self.name} of power {self.power:g}" if self.takes_power else self.name

    def extreme(self, mean: float) -> str:
        """What rows have whose mean is at an end of its range."""
        return f"no {self.event} at all" if mean <= 0 else "a success in every trial"


class LogLink(Family):
    """A total over an exposure, whose mean for one unit is exp(η)."""

    size_option = "exposure"
    weight_name = "exposure"
    data_measure = "rows"
    total_name: ClassVar[str] = "a count"

    def link(self, mean: Expr) -> Expr:
        return ln(mean)

    def inverse(self, link: Expr) -> Expr:
        return exp(link)

    def derivative(self, mean: Expr) -> Expr:
        return mean

    def averaged(self, link: Expr, variance: Expr) -> tuple[Expr, Expr]:
        mean = exp(link + variance / 2)
        return mean, mean

    def faults(self, response: Column, size: Column | None, is_weighted: bool) -> list[Fault]:
        faults = super().faults(response, size, is_weighted)
        if size is not None:
            why = f"since {self.total_name} needs an exposure"
            rule = f"above 0 where {response.name!r} is above 0, {why}"
            faults.append(Fault(size.name, rule, (response.values > 0) * size.values.equals(0)))
        return faults
