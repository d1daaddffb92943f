"""The options of a fit. Flags, job files, Spark params and estimator arguments mirror them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import Any

from hanova_spark.core import parsers
from hanova_spark.core.errors import HanovaError, suggest
from hanova_spark.core.terms import MAX_FACTORS, Term, all_terms, label_columns, named_terms

ENGINES = ("auto", "memory", "blocks", "sql")


@dataclass(frozen=True)
class Option:
    name: str
    default: Any
    parser: parsers.Parser
    metavar: str
    help: str

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    def parse(self, value: Any) -> Any:
        if value is None or value is self.default:
            return self.default
        try:
            return self.parser(value)
        except ValueError as expected:
            raise HanovaError(f"{self.flag} must be {expected}; got {value!r}.") from None


def _option(default: Any, parser: parsers.Parser, metavar: str, help: str) -> Any:
    return field(default=default, metadata={"parser": parser, "metavar": metavar, "help": help})


@dataclass(frozen=True)
class Options:
    factors: tuple[str, ...] = _option(
        (), parsers.names, "A,B,C", "the columns whose combinations are the cells"
    )
    response: str = _option("", parsers.name, "COLUMN", "the numeric column to estimate")
    weight: str | None = _option(
        None, parsers.name, "COLUMN", "each row's weight, such as the count behind a mean"
    )
    frequency: str | None = _option(
        None, parsers.name, "COLUMN", "the number of identical rows that each row stands for"
    )
    variance: str | None = _option(
        None,
        parsers.name,
        "COLUMN",
        "for rows that are means with counts as weights: the sample variance behind each",
    )
    noise_variance: float | None = _option(
        None,
        parsers.non_negative,
        "V",
        "the variance of a row of weight 1 (default: estimated within cells)",
    )
    weight_power: float = _option(
        1.0,
        parsers.number("a number from 0 to 1", lambda power: 0 <= power <= 1),
        "P",
        "weigh each cell by its weight to this power; 0.5 is the square root",
    )
    unit: str | None = _option(
        None, parsers.name, "COLUMN", "the id of the unit, such as a restaurant, within the cell"
    )
    unit_variance: float | None = _option(
        None,
        parsers.non_negative,
        "V",
        "the variance between the units of a cell (default: estimated)",
    )
    rating_variance: float | None = _option(
        None, parsers.positive, "V", "the variance of ratings within a unit (default: estimated)"
    )
    rating_variance_column: str | None = _option(
        None, parsers.name, "COLUMN", "each unit's own rating variance, where it differs by unit"
    )
    max_order: int | None = _option(
        None,
        parsers.whole(1),
        "K",
        "the highest order of interaction (default: the number of penalties given, else 2)",
    )
    terms: tuple[str, ...] | None = _option(
        None, parsers.names, "A,B,A:B", "fit only these terms (default: all, up to the order)"
    )
    lambdas: str | tuple[float, ...] = _option(
        "auto",
        parsers.word_or(("auto", "cv", "paper"), parsers.penalties),
        "auto|cv|paper|1,5,inf",
        "each level's penalty: estimated, cross-validated, by the paper's unweighted formula, "
        "or given; inf skips a level",
    )
    cell_lambda: str | float = _option(
        "auto",
        parsers.word_or(("auto",), parsers.penalty),
        "auto|20|inf",
        "the penalty of the last step, which moves each cell toward its own mean; inf skips it",
    )
    lambda_max: float | None = _option(None, parsers.penalty, "X", "cap the automatic penalties")
    half_life: float | None = _option(
        None,
        parsers.number("a positive number, or inf", lambda age: age > 0),
        "H",
        "updates halve the weight of data this old, in days with --date and else in batches",
    )
    folds: int = _option(5, parsers.whole(2, 20), "N", "the number of folds for cross-validation")
    method: str = _option(
        "hanova",
        parsers.one_of("hanova", "reml"),
        "hanova|reml",
        "the paper's levels, or all terms at once with a variance each, which gives intervals",
    )
    draws: int | None = _option(
        None,
        parsers.whole(0, 1000),
        "N",
        "for reml's intervals, store N draws of each effect's error (default: 16 to 64, by size)",
    )
    solver: str = _option(
        "cg",
        parsers.one_of("cg", "backfit"),
        "cg|backfit",
        "conjugate gradients, or the paper's update one block after another",
    )
    engine: str = _option(
        "auto", parsers.one_of(*ENGINES), "|".join(ENGINES), "where the cells live during the fit"
    )
    tol: float = _option(
        1e-6, parsers.fraction, "T", "the relative residual at which a level stops"
    )
    max_iter: int = _option(5000, parsers.whole(1), "N", "the most iterations for one level")
    seed: int = _option(0, parsers.whole(0), "S", "seeds the rank probes, the folds and the draws")

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Options:
        """Check options from any source. None stands for the default."""
        for name in given:
            if name not in OPTIONS:
                raise HanovaError(f"There is no option {name!r}. {suggest(name, OPTIONS)}")
        options = cls(**{name: OPTIONS[name].parse(value) for name, value in given.items()})
        options._check_columns()
        options._check_orders()
        options._check_variances()
        options._check_method()
        return options

    def to_json(self) -> dict[str, Any]:
        return parsers.json_safe(asdict(self))

    @cached_property
    def sorted_factors(self) -> list[str]:
        return sorted(self.factors)

    @cached_property
    def cell_columns(self) -> list[str]:
        return label_columns(range(len(self.factors)))

    @cached_property
    def factor_columns(self) -> dict[str, str]:
        """Each factor's internal column, by the factor's name."""
        return dict(zip(self.sorted_factors, self.cell_columns, strict=True))

    @cached_property
    def model_terms(self) -> list[Term]:
        if self.terms is not None:
            return named_terms(self.terms, self.sorted_factors)
        order = min(2, len(self.factors)) if isinstance(self.lambdas, str) else len(self.lambdas)
        return all_terms(len(self.factors), self.max_order or order)

    @property
    def order(self) -> int:
        """K, the number of levels."""
        return len(self.model_terms[-1])

    @property
    def adapts_to_table(self) -> bool:
        """Whether the penalties allow for unequal weights and for nesting. The paper's do not."""
        return self.method == "hanova" and self.lambdas in ("auto", "cv")

    @property
    def has_cell_step(self) -> bool:
        return self.order < len(self.factors)

    def term_name(self, term: Term) -> str:
        members = {self.sorted_factors[factor] for factor in term}
        return ":".join(name for name in self.factors if name in members)

    def _check_columns(self) -> None:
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

    def _check_orders(self) -> None:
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
                "Give one penalty for each level; inf skips a level."
            )

    def _check_variances(self) -> None:
        for name in ("unit_variance", "rating_variance", "rating_variance_column"):
            if self.unit is None and getattr(self, name) is not None:
                raise HanovaError(f"{OPTIONS[name].flag} needs --unit, the column of unit ids.")
        if self.unit is not None and self.noise_variance is not None:
            raise HanovaError("With --unit, give --rating-variance in place of --noise-variance.")
        if self.rating_variance is not None and self.rating_variance_column is not None:
            raise HanovaError("Give --rating-variance or --rating-variance-column, not both.")
        if self.variance is not None and self.weight is None:
            raise HanovaError("--variance needs --weight, the count behind each row's mean.")

    def _check_method(self) -> None:
        if self.method != "reml":
            if self.draws is not None:
                raise HanovaError("--draws is for intervals, which need --method reml.")
            return
        for name in ("lambdas", "cell_lambda", "lambda_max", "weight_power", "solver"):
            value, option = getattr(self, name), OPTIONS[name]
            if value != option.default and (name, value) != ("cell_lambda", math.inf):
                raise HanovaError(
                    f"{option.flag} belongs to the paper's method; --method reml estimates a "
                    f"variance for each term. Leave {option.flag} out."
                )
        if self.draws == 1:
            raise HanovaError("--draws must be 2 or more, or 0 for a model with no intervals.")


OPTIONS = {spec.name: Option(spec.name, spec.default, **spec.metadata) for spec in fields(Options)}

# Options of a prediction, not of a fit.
INTERVAL = Option(
    "interval",
    None,
    parsers.fraction,
    "0.9",
    "add std_error, lower and upper at this level; needs a model fitted with --method reml",
)
INTERVAL_FOR = Option(
    "interval_for",
    "mean",
    parsers.one_of("mean", "observation"),
    "mean|observation",
    "whether the interval is for the mean or for one new row",
)
