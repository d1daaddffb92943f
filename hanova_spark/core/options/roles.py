"""Which column of the input plays which part."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from hanova_spark.core import parsers
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.factors import Factors
from hanova_spark.core.options.option import flag, option
from hanova_spark.core.terms import MAX_COVARIATES, MAX_FACTORS, covariate_column, split_slope

if TYPE_CHECKING:
    from hanova_spark.families.family import Family


def _factors(value: Any) -> Factors:
    return Factors(parsers.names(value))


@dataclass(frozen=True)
class Roles:
    factors: Factors = option(
        Factors(),
        _factors,
        "A,B,C",
        "the categorical columns; each combination of their levels is a cell",
    )
    response: str = option(
        "",
        parsers.name,
        "COLUMN",
        "the numeric column whose mean is estimated; for rates and counts, "
        "the successes or the count",
    )
    weight: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "the column that says how precise each row is, such as the count behind a mean",
    )
    frequency: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "the column that says how many identical rows each row stands for",
    )
    survey_weight: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "the column of sampling weights, on any scale; they shape the estimates, and the "
        "uncertainty follows the effective sample size",
    )
    std_error: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "the column with the known standard error of each row, if each is an estimate",
    )
    variance: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "the column of sample variances, if each row is a mean and --weight is its count",
    )
    unit: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "the column that identifies units within a cell, such as restaurants; each unit then "
        "gets an estimate of its own",
    )
    rating_variance_column: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "with --unit, the column that holds the known variance of each unit's rows",
    )
    trials: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "with --family binomial, the column with the number of trials behind each row's successes",
    )
    exposure: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "with --family poisson or tweedie, the column with the time or size behind each row's "
        "total; with gamma, the number of claims or items that each row adds up",
    )
    covariates: tuple[str, ...] | None = option(
        None,
        parsers.names,
        "X,Z",
        "numeric columns that each get one slope, fitted together with the effects; they imply "
        "--method reml",
    )
    slopes: tuple[str, ...] | None = option(
        None,
        parsers.names,
        "X:A,X:B",
        "covariates whose slope differs by the levels of a term, and is shrunk toward the common "
        "slope; each is named before its term, as in age:school, and joins --covariates",
    )
    offset: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "the column with a known part of each row's value, such as another model's prediction; "
        "for rates, counts and amounts it is a log odds or a logarithm",
    )

    family: Family = field(kw_only=True)  # the model's, which says what rows are valid

    def with_sloped_covariates(self) -> Roles:
        named = [*(self.covariates or ())]
        named += [name for name in dict(self.slope_names) if name not in named]
        return replace(self, covariates=tuple(named) or None)

    @property
    def slope_names(self) -> list[tuple[str, str]]:
        """The covariate and the term of each random slope."""
        return [split_slope(name, self.factors) for name in self.slopes or ()]

    @property
    def size(self) -> str | None:
        """The column by which the response is divided to give a rate."""
        return self.trials or self.exposure

    @property
    def number_sources(self) -> dict[str, str | None]:
        """The user's name for each internal column of numbers. Saved digests rest on the order."""
        return {
            "y": self.response,
            "n": self.weight,
            "frequency": self.frequency,
            "variance": self.variance,
            "known_noise": self.rating_variance_column,
            "size": self.size,
            **self.covariate_sources,
            "survey_weight": self.survey_weight,
            "known_error": self.std_error,
        }

    @property
    def has_survey_weights(self) -> bool:
        return self.survey_weight is not None

    @property
    def has_sizes(self) -> bool:
        """Whether rows can differ in their weight. An offset may be folded into that."""
        return any([self.size, self.weight, self.offset and self.family.absorbs_offset])

    @property
    def covariate_sources(self) -> dict[str, str]:
        """The user's name for the internal column of each covariate, and of the offset."""
        sources = {covariate_column(j): name for j, name in enumerate(self.covariates or ())}
        return sources | ({"offset": self.offset} if self.offset else {})

    @property
    def splitting_sources(self) -> dict[str, str]:
        """Those of them for which a mean does not stand for the rows: see core/splitting.py."""
        sources = self.covariate_sources
        if self.family.is_linear:
            sloped = dict(self.slope_names)
            return {key: x for key, x in sources.items() if x in sloped and key != "offset"}
        if self.family.absorbs_offset:
            sources.pop("offset", None)
        return sources

    def label_sources(self, with_unit: bool = True) -> dict[str, str]:
        """The user's name for each internal column of labels."""
        sources = {label: name for name, label in self.factors.columns.items()}
        return sources | {"unit": self.unit} if with_unit and self.unit else sources

    def check(self) -> None:
        if not self.factors:
            raise HanovaError("No factors were given. Name their columns with --factors a,b,c.")
        if not self.response:
            raise HanovaError("No response was given. Name its column with --response.")
        if len(self.factors) > MAX_FACTORS:
            raise HanovaError(
                f"There are {len(self.factors)} factors, and the limit is {MAX_FACTORS}. "
                "Give fewer, or join some into one column."
            )
        if twice := [name for name, count in Counter(self.factors).items() if count > 1]:
            raise HanovaError(f"The factor {twice[0]!r} is given twice. Give each factor once.")
        for role in ("response", "unit", "frequency"):
            if (name := getattr(self, role)) in self.factors:
                raise HanovaError(f"The {role} {name!r} is among the factors. Take it out of them.")
        self._check_covariates()
        self._check_weights()

    def _check_weights(self) -> None:
        for role in ("survey_weight", "std_error"):
            name = getattr(self, role)
            if name and name in [
                *self.factors,
                self.response,
                self.weight,
                self.frequency,
                self.size,
            ]:
                raise HanovaError(
                    f"The column {name!r} is given with {flag(role)} and in another role. Give "
                    "it in one only."
                )
        clashes = {
            "std_error": ("weight", "survey_weight", "variance", "unit"),
            "survey_weight": ("variance", "unit"),
        }
        cures = {
            "std_error": "A standard error already says all about its row's precision, so give "
            "only one of the two.",
            "survey_weight": "Give a row for each respondent, with any cluster among --factors, "
            "or give weighted means with --std-error.",
        }
        for role, others in clashes.items():
            for other in others:
                if getattr(self, role) and getattr(self, other):
                    raise HanovaError(f"{flag(role)} does not go with {flag(other)}. {cures[role]}")

    def _check_covariates(self) -> None:
        covariates = self.covariates or ()
        if len(covariates) > MAX_COVARIATES:
            raise HanovaError(
                f"There are {len(covariates)} covariates, and the limit is {MAX_COVARIATES}. Give "
                "fewer, or fit them with another model and pass its prediction with --offset."
            )
        if twice := [name for name, count in Counter(covariates).items() if count > 1]:
            raise HanovaError(f"The covariate {twice[0]!r} is given twice. Give each one once.")
        if both := [name for name in covariates if name in self.factors]:
            raise HanovaError(
                f"The column {both[0]!r} is both a factor and a covariate. To fit both a trend "
                "and an effect for each level, give the covariate as a copy with another name."
            )
        if self.response in (*covariates, self.offset, self.size):
            raise HanovaError(f"The response {self.response!r} is also given in another role.")
