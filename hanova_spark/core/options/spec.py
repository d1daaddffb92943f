"""The model: its terms, its variances and penalties, and the method that estimates them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from hanova_spark.core import parsers
from hanova_spark.core.errors import HanovaError, suggest
from hanova_spark.core.factors import Factors
from hanova_spark.core.options.option import option
from hanova_spark.core.terms import Chain, Slope, Term, all_terms, covariate_column, named_terms

if TYPE_CHECKING:
    from hanova_spark.core.expr import Design
    from hanova_spark.families.family import Family


def families() -> dict[str, Family]:
    from hanova_spark.families import FAMILIES  # it needs NumPy, which would slow --help

    return FAMILIES


@dataclass(frozen=True)
class ModelSpec:
    # What the model knows of the columns' roles.
    factors: Factors = field(default_factory=Factors)
    has_units: bool = False
    covariates: tuple[str, ...] = ()
    has_offset: bool = False
    has_sizes: bool = False  # rows can differ in their trials, exposure or weight
    has_size_column: bool = False  # --trials or --exposure
    has_survey_weights: bool = False
    has_std_errors: bool = False
    slope_names: tuple[tuple[str, str], ...] = ()

    family_name: str = option(
        "gaussian",
        lambda name: parsers.one_of(*families())(name),
        "gaussian|binomial|poisson|gamma|tweedie",
        "what the response is: gaussian for a measurement, binomial for successes in trials, "
        "poisson for a count, gamma for an amount above 0, and tweedie for an amount that is often "
        "0; all but the first imply --method reml",
        name="family",
    )
    tweedie_power: float | None = option(
        None,
        parsers.number(
            "a number above 1 and below 2; for 1 give --family poisson, and for 2 --family gamma",
            lambda power: 1 < power < 2,
        ),
        "P",
        "with --family tweedie, the power of the mean to which a row's variance is proportional, "
        "between 1 and 2 (default: 1.5)",
    )
    dispersion: float | None = option(
        None,
        parsers.positive,
        "PHI",
        "for rates, counts and amounts, how many times more the rows of a cell vary than the "
        "family says (default: estimated, and for rates and counts with a second part that grows "
        "with a row's size)",
    )
    noise_variance: float | None = option(
        None,
        parsers.non_negative,
        "V",
        "the variance of a row of weight 1 around its cell's mean (default: estimated from "
        "the cells that have several rows)",
    )
    weight_power: float = option(
        1.0,
        parsers.number("a number from 0 to 1", lambda power: 0 <= power <= 1),
        "P",
        "raise each cell's weight to this power, from 0 to 1; 0.5 takes the square root",
    )
    unit_variance: float | None = option(
        None,
        parsers.non_negative,
        "V",
        "with --unit, the variance between the units of one cell (default: estimated)",
    )
    rating_variance: float | None = option(
        None,
        parsers.positive,
        "V",
        "with --unit, the variance between the rows of one unit (default: estimated)",
    )
    max_order: int | None = option(
        None,
        parsers.whole(1),
        "K",
        "the highest order of interaction: 1 fits main effects, and 2 adds pairs of factors "
        "(default: the number of penalties in --lambdas, or else 2)",
    )
    terms: tuple[str, ...] | None = option(
        None,
        parsers.names,
        "A,B,A:B",
        "fit only these main effects and interactions, where a:b is the interaction of a and "
        "b (default: every term up to --max-order)",
    )
    fixed: tuple[str, ...] | None = option(
        None,
        parsers.names,
        "A,B",
        "factors whose main effects are not shrunk, such as a treatment or a sex; they imply "
        "--method reml",
    )
    ordered: str | tuple[str, ...] | None = option(
        None,
        parsers.word_or(("auto",), parsers.names),
        "A,B|auto",
        "factors of numbers or dates whose neighbouring levels are alike, such as a year or an "
        "age; auto takes those whose order shows in the data; they imply --method reml",
    )
    lambdas: str | tuple[float, ...] = option(
        "auto",
        parsers.word_or(("auto", "cv", "paper"), parsers.penalties),
        "auto|cv|paper|1,5,inf",
        "the penalty that shrinks each order of interaction: auto estimates the penalties, cv "
        "cross-validates them, and paper uses the paper's unweighted formula; or give one "
        "number for each order, where inf skips that order",
    )
    cell_lambda: str | float = option(
        "auto",
        parsers.word_or(("auto",), parsers.penalty),
        "auto|20|inf",
        "the penalty of the last step, which moves each cell's estimate toward its raw mean; "
        "inf skips that step",
    )
    lambda_max: float | None = option(
        None, parsers.penalty, "X", "an upper limit on the automatic penalties"
    )
    half_life: float | None = option(
        None,
        parsers.number("a positive number, or inf", lambda age: age > 0),
        "H",
        "the age at which an update halves the weight of old data; it is counted in days if "
        "the batches have a --date, and otherwise in batches",
    )
    folds: int = option(
        5, parsers.whole(2, 20), "N", "the number of cross-validation folds, when --lambdas is cv"
    )
    method: str = option(
        "hanova",
        parsers.one_of("hanova", "reml"),
        "hanova|reml",
        "how the model is fitted: hanova is the paper's method, which fits one order of "
        "interaction after another; reml fits a mixed model by restricted maximum likelihood, "
        "with a variance for each term, and can give intervals",
    )
    draws: int | None = option(
        None,
        parsers.whole(0, 1000),
        "N",
        "with --method reml, how many random draws of each effect's error are stored for "
        "intervals; 0 stores none (default: 16 to 64, or exact errors for a small table)",
    )

    @property
    def family(self) -> Family:
        return families()[self.family_name].with_power(self.tweedie_power)

    @cached_property
    def model_terms(self) -> list[Term]:
        if self.terms is not None:
            return named_terms(self.terms, self.factors.sorted)
        order = min(2, len(self.factors)) if isinstance(self.lambdas, str) else len(self.lambdas)
        return all_terms(len(self.factors), self.max_order or order)

    @property
    def ordered_factors(self) -> list[int]:
        """Empty while --ordered is still auto."""
        names = self.ordered if isinstance(self.ordered, tuple) else ()
        return sorted(map(self.factors.sorted.index, names))

    @cached_property
    def chains(self) -> list[Chain]:
        return [Chain.of(J, f) for J in self.model_terms for f in self.ordered_factors if f in J]

    @cached_property
    def slopes(self) -> list[Slope]:
        slopes = [
            Slope.of(named_terms([term], self.factors.sorted)[0], self.covariates.index(x))
            for x, term in self.slope_names
        ]
        return sorted(slopes, key=lambda J: (J.covariate, J.order, J))

    @cached_property
    def terms_by_order(self) -> list[tuple[Term, ...]]:
        """The terms of each order from 1 to K. With --terms, an order may have none."""
        orders = range(1, self.order + 1)
        return [tuple(term for term in self.model_terms if term.order == k) for k in orders]

    @property
    def order_designs(self) -> list[Design]:
        from hanova_spark.core.expr import Design  # it needs NumPy too

        return list(map(Design, self.terms_by_order))

    @property
    def order(self) -> int:
        """K, the highest order of interaction."""
        return self.model_terms[-1].order

    @property
    def adapts_to_table(self) -> bool:
        """Whether the penalties allow for unequal weights and for nesting. The paper's do not."""
        return self.method == "hanova" and self.lambdas in ("auto", "cv")

    @property
    def has_cell_step(self) -> bool:
        return self.order < len(self.factors)

    @property
    def has_cell_term(self) -> bool:
        """Whether the mixed model gives each cell an effect of its own."""
        return not (self.has_cell_step and self.cell_lambda == math.inf)

    @property
    def covariate_columns(self) -> list[str]:
        """The internal columns of the covariates, and then of the offset."""
        columns = [covariate_column(j) for j in range(len(self.covariates))]
        return [*columns, "offset"] if self.has_offset else columns

    @property
    def is_sum_of_effects(self) -> bool:
        """Whether an estimate is the grand mean plus the effects, with no link and nothing else."""
        return self.family.is_linear and not self.covariate_columns

    @property
    def given_noise(self) -> float | None:
        """σ², if it needs no estimate. It is 1 where the weights are precisions."""
        return 1.0 if self.has_units or self.has_std_errors else self.noise_variance

    @property
    def is_reweighted(self) -> bool:
        """Whether a row's weight can differ from its precision: see core/fading.py."""
        return self.half_life is not None or self.has_survey_weights

    def check_terms(self) -> None:
        self._check_factors("--fixed", self.fixed or ())
        self._check_factors("--ordered", self.ordered if isinstance(self.ordered, tuple) else ())
        for slope in self.slopes:
            term = self.factors.term_name(slope)
            name = f"{self.covariates[slope.covariate]}:{term}"
            if self.slopes.count(slope) > 1:
                raise HanovaError(f"--slopes names {name!r} twice. Name each slope once.")
            if Term(slope) not in self.model_terms:
                raise HanovaError(
                    f"--slopes names {name!r}, but the model has no term {term!r}. Add it to "
                    "--terms, or raise --max-order."
                )

    def _check_factors(self, flag: str, names: tuple[str, ...]) -> None:
        for name in names:
            if name not in self.factors:
                raise HanovaError(
                    f"{flag} names {name!r}, which is not among --factors. "
                    + suggest(name, self.factors)
                )
            if names.count(name) > 1:
                raise HanovaError(f"{flag} names {name!r} twice. Name each factor once.")
            if Term([self.factors.sorted.index(name)]) not in self.model_terms:
                raise HanovaError(
                    f"{flag} names {name!r}, but --terms lacks its main effect. Add {name!r} to "
                    "--terms."
                )

    def check_orders(self) -> None:
        given = None if isinstance(self.lambdas, str) else len(self.lambdas)
        highest = self.max_order or given or 1
        if highest > len(self.factors):
            remedy = "Lower --max-order" if self.max_order else "Give fewer --lambdas"
            raise HanovaError(
                f"Order {highest} needs {highest} factors, not {len(self.factors)}. {remedy}."
            )
        if self.max_order not in (None, self.order):
            raise HanovaError(
                f"--max-order is {self.max_order}, but --terms go up to order {self.order}. "
                "Leave --max-order out."
            )
        if given not in (None, self.order):
            raise HanovaError(
                f"The model has {self.order} levels, but --lambdas gives {given}. "
                "Give one penalty for each order; inf skips an order."
            )
