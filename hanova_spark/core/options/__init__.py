"""The options of a fit, in three groups. Each is declared once, as a field of its group.

Flags, job files, Spark params, estimator arguments and saved models list them side by side.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

from hanova_spark.core import parsers
from hanova_spark.core.errors import HanovaError, suggest
from hanova_spark.core.factors import Factors
from hanova_spark.core.options.option import Option, declared, flag
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.options.solving import SolverSettings
from hanova_spark.core.options.spec import ModelSpec, families
from hanova_spark.core.parsers import json_safe

OPTIONS = declared(Roles) | declared(ModelSpec) | declared(SolverSettings)
# By an update. The others shaped the stored cells, or are the model itself, so they need a new fit.
CHANGEABLE = ("half_life", "engine", "tol", "max_iter")

# These are options of a prediction, and not of a fit.
INTERVAL = Option(
    "interval",
    None,
    parsers.fraction,
    "0.9",
    "add a standard error and the bounds of an interval with this coverage, such as 0.9; "
    "the model must have been fitted with --method reml",
)
INTERVAL_FOR = Option(
    "interval_for",
    "mean",
    parsers.one_of("mean", "observation"),
    "mean|observation",
    "whether the interval is for the mean or for the response of one new row, which for rates, "
    "counts and amounts is the total in the row's trials or exposure",
)


@dataclass(frozen=True)
class Options:
    roles: Roles
    spec: ModelSpec
    solving: SolverSettings

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Options:
        """Check options from any source. None stands for the default."""
        for name in given:
            if name not in OPTIONS:
                raise HanovaError(f"There is no option {name!r}. {suggest(name, OPTIONS)}")
        values = {name: OPTIONS[name].parse(value) for name, value in given.items()}

        def of(group: type) -> dict[str, Any]:
            options = declared(group).items()
            return {each.field: values[name] for name, each in options if name in values}

        roles = Roles(**of(Roles), family=ModelSpec(**of(ModelSpec)).family)
        roles = roles.with_sloped_covariates()
        known = (roles.unit is not None, roles.covariates or (), roles.offset is not None)
        sizes = (roles.has_sizes, roles.size is not None)
        weights = (roles.has_survey_weights, roles.std_error is not None)
        slopes = tuple(roles.slope_names)
        spec = ModelSpec(roles.factors, *known, *sizes, *weights, slopes, **of(ModelSpec))
        if given.get("method") is None and _needing_reml(spec):
            spec = replace(spec, method="reml")
        options = cls(roles, spec, SolverSettings(**of(SolverSettings)))
        roles.check()
        spec.check_orders()
        spec.check_terms()
        options._check_family()
        options._check_variances()
        options._check_method()
        return options

    @property
    def factors(self) -> Factors:
        return self.roles.factors

    def by_name(self) -> dict[str, Any]:
        groups = (self.roles, self.spec, self.solving)
        return {
            name: getattr(group, each.field)
            for group in groups
            for name, each in declared(type(group)).items()
        }

    def changed(self, **changes: Any) -> Options:
        return self.parse(self.by_name() | changes)

    def to_json(self) -> dict[str, Any]:
        return json_safe(self.by_name())

    def _check_family(self) -> None:
        roles = self.roles
        spec = self.spec
        given = self.by_name()
        for name in ("trials", "exposure"):
            if given[name] is not None and spec.family.size_option != name:
                suited = [each.name for each in families().values() if each.size_option == name]
                raise HanovaError(f"{flag(name)} needs --family {' or '.join(suited)}.")
        if spec.tweedie_power is not None and not spec.family.takes_power:
            raise HanovaError("--tweedie-power needs --family tweedie.")
        spec.family.check_options(given)
        if roles.unit is not None and not spec.is_sum_of_effects:
            terms = ",".join([*map(roles.factors.term_name, spec.model_terms), roles.unit])
            other = _needing_reml(replace(spec, fixed=None, ordered=None)) or "--offset"
            raise HanovaError(
                f"--unit does not go with {other}. To give each unit "
                f"an effect, add {roles.unit!r} to --factors and give --terms as {terms!r}."
            )

    def _check_variances(self) -> None:
        roles = self.roles
        spec = self.spec
        given = self.by_name()
        for name in ("unit_variance", "rating_variance", "rating_variance_column"):
            if roles.unit is None and given[name] is not None:
                raise HanovaError(f"{flag(name)} needs --unit, the column of unit ids.")
        if roles.unit is not None and spec.noise_variance is not None:
            raise HanovaError("With --unit, give --rating-variance in place of --noise-variance.")
        if roles.std_error is not None and spec.noise_variance is not None:
            raise HanovaError("--std-error gives each row's noise. Leave --noise-variance out.")
        if spec.rating_variance is not None and roles.rating_variance_column is not None:
            raise HanovaError("Give --rating-variance or --rating-variance-column, not both.")
        if roles.variance is not None and roles.weight is None:
            raise HanovaError("--variance needs --weight, the count behind each row's mean.")

    def _check_method(self) -> None:
        spec = self.spec
        given = self.by_name()
        reason = _needing_reml(spec)
        if spec.method != "reml":
            if reason:
                raise HanovaError(
                    f"{reason} implies the mixed model, so --method hanova cannot fit it. "
                    "Leave --method out, or give --method reml."
                )
            if spec.draws is not None:
                raise HanovaError("--draws is for intervals, which need --method reml.")
            return
        for name in ("lambdas", "cell_lambda", "lambda_max", "weight_power", "solver"):
            value = given[name]
            if value != OPTIONS[name].default and (name, value) != ("cell_lambda", math.inf):
                raise HanovaError(
                    f"{flag(name)} belongs to the paper's method; --method reml"
                    f"{f', which {reason} implies,' if reason else ''} estimates a "
                    f"variance for each term. Leave {flag(name)} out."
                )
        if spec.draws == 1:
            raise HanovaError("--draws must be 2 or more, or 0 for a model with no intervals.")


def _needing_reml(spec: ModelSpec) -> str | None:
    """The option that only the mixed model can fit, if one was given."""
    if not spec.family.is_linear:
        return f"--family {spec.family.name}"
    given = spec.slope_names, spec.covariates, spec.fixed, spec.ordered
    return next(compress(("--slopes", "--covariates", "--fixed", "--ordered"), given), None)
