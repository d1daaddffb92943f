"""The options of a fit, in three groups. Each is declared once, as a field of its group.

Flags, job files, Spark params, estimator arguments and saved models list them side by side.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hanova_spark.core.errors import HanovaError, suggest
from hanova_spark.core.factors import Factors
from hanova_spark.core.options.option import declared, flag
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.options.solving import SolverSettings
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.parsers import json_safe

OPTIONS = declared(Roles) | declared(ModelSpec) | declared(SolverSettings)
# By an update. The others shaped the stored cells, or are the model itself, so they need a new fit.
CHANGEABLE = ("half_life", "engine", "tol", "max_iter")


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
            return {name: values[name] for name in declared(group) if name in values}

        roles = Roles(**of(Roles))
        spec = ModelSpec(roles.factors, roles.unit is not None, **of(ModelSpec))
        options = cls(roles, spec, SolverSettings(**of(SolverSettings)))
        roles.check()
        spec.check_orders()
        options._check_variances()
        options._check_method()
        return options

    @property
    def factors(self) -> Factors:
        return self.roles.factors

    def by_name(self) -> dict[str, Any]:
        groups = (self.roles, self.spec, self.solving)
        return {name: getattr(own, name) for own in groups for name in declared(type(own))}

    def changed(self, **changes: Any) -> Options:
        return self.parse(self.by_name() | changes)

    def to_json(self) -> dict[str, Any]:
        return json_safe(self.by_name())

    def _check_variances(self) -> None:
        roles, spec, given = self.roles, self.spec, self.by_name()
        for name in ("unit_variance", "rating_variance", "rating_variance_column"):
            if roles.unit is None and given[name] is not None:
                raise HanovaError(f"{flag(name)} needs --unit, the column of unit ids.")
        if roles.unit is not None and spec.noise_variance is not None:
            raise HanovaError("With --unit, give --rating-variance in place of --noise-variance.")
        if spec.rating_variance is not None and roles.rating_variance_column is not None:
            raise HanovaError("Give --rating-variance or --rating-variance-column, not both.")
        if roles.variance is not None and roles.weight is None:
            raise HanovaError("--variance needs --weight, the count behind each row's mean.")

    def _check_method(self) -> None:
        spec, given = self.spec, self.by_name()
        if spec.method != "reml":
            if spec.draws is not None:
                raise HanovaError("--draws is for intervals, which need --method reml.")
            return
        for name in ("lambdas", "cell_lambda", "lambda_max", "weight_power", "solver"):
            value = given[name]
            if value != OPTIONS[name].default and (name, value) != ("cell_lambda", math.inf):
                raise HanovaError(
                    f"{flag(name)} belongs to the paper's method; --method reml estimates a "
                    f"variance for each term. Leave {flag(name)} out."
                )
        if spec.draws == 1:
            raise HanovaError("--draws must be 2 or more, or 0 for a model with no intervals.")
