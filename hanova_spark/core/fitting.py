"""The one place where a fit chooses its method."""

from __future__ import annotations

from hanova_spark.core.covariate_sums import Spread
from hanova_spark.core.hanova.fitting import HanovaMethod
from hanova_spark.core.mixed.fitting import MixedMethod
from hanova_spark.core.mixed.record import RemlRecord
from hanova_spark.core.options.solving import SolverSettings
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.result import Method


def method_of(
    spec: ModelSpec,
    solving: SolverSettings,
    earlier: RemlRecord | None = None,
    spread: Spread | None = None,
) -> Method:
    """``earlier`` is a warm start. The paper's method takes none: it would move empty cells."""
    if spec.method == "reml":
        return MixedMethod(spec, solving, earlier, spread)
    return HanovaMethod(spec, solving)
