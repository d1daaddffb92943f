"""Each level's difference from a base level, or its ratio to it."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hanova_spark.core.errors import HanovaError, spelled
from hanova_spark.core.expr import column, has_label
from hanova_spark.core.labels import label
from hanova_spark.core.protocol import Frame
from hanova_spark.core.table import Table
from hanova_spark.core.terms import MAX_GRID_ROWS, Term, label_column
from hanova_spark.mixed.record import allowance_column
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.contrasts import Contrast
from hanova_spark.model.questions.group_means import Question, check_known
from hanova_spark.model.questions.intervals import USUAL_LEVEL, Interval, warn_of_zero_variances
from hanova_spark.model.questions.lookup import term_variances
from hanova_spark.model.questions.populations import Population
from hanova_spark.model.questions.predictor import Predictor
from hanova_spark.model.questions.relatives import Sampling
from hanova_spark.model.questions.standard_errors import require_draws
from hanova_spark.model.questions.tabulation import best_first
from hanova_spark.model.questions.variance_floor import with_variance_floor
from hanova_spark.model.questions.weighted_means import Errors

log = logging.getLogger(__name__)

FEW_LEVELS = 8
CURE = "To compare a few levels, name their factor in --fixed when you fit."


def compare(
    model: Model,
    by: str,
    versus: Any,
    within: Mapping[str, Any],
    interval: Interval | None = None,
    *,
    ratio: bool = False,
    population: Population | None = None,
    unadjusted: bool = False,
    complete: bool = False,
    max_rows: int = MAX_GRID_ROWS,
    prefix: str = "",
) -> Table:
    """One row for each other level, the highest first."""
    if not isinstance(by, str):
        raise HanovaError(f"--by must be the name of one factor; got {by!r}.")
    if by in within:
        raise HanovaError(f"The levels of {by!r} are compared, so --where cannot choose one.")
    # Under a common mix, the levels are the fit's whatever columns a population has.
    question = Question.of(model, [by], within, population, complete and not population, max_rows)
    question = replace(question, complete=complete)
    model = question.model
    (key,) = question.keys
    base = label(versus)
    errors = Errors(are_joint=True, base=base) if _has_errors(model) else None
    interval = interval or Interval(USUAL_LEVEL)
    factors = set(question.named) - set(question.within)  # none, for a unit or a region
    if errors:
        warn_of_zero_variances(model, factors, spelled(f" {CURE}"))

    sampling = Sampling()
    if unadjusted or key == "unit":
        means = question.unadjusted(errors)
    else:
        means, sampling = _under_common_mix(question, by, base, errors)
    stretch = None
    if errors:
        means = Predictor(model).on_link_scale(means)
        for factor in factors:
            term = model.summary.holder_of(Term([factor]))
            if str(term.id) in require_draws(model).allowances:  # or its variance is well known
                means = with_variance_floor(model, means, factor, sampling.terms)
                stretch = allowance_column(term.id) if term_variances(model.summary)[term] else None
    means = means.materialised()
    contrast = Contrast(model, _base(question, means, by, base), ratio, stretch)
    others = means.where(1 - has_label(key, base))
    means, results = contrast.of(others, replace(interval, df=sampling.df) if errors else None)
    if stretch and model.summary.factor_levels[by] <= FEW_LEVELS and contrast.is_stretched(others):
        doubt = (
            f"{by!r} has too few levels to tell how far to shrink them, so the intervals are rough."
        )
        log.warning("%s %s", doubt, spelled(CURE))
    return best_first(question, means, {"estimate": column("estimate"), **results}, prefix)


def _has_errors(model: Model) -> bool:
    try:
        require_draws(model)
    except HanovaError as reason:
        log.warning("%s", reason)
        return False
    return True


def _under_common_mix(
    question: Question, by: str, base: str, errors: Errors | None
) -> tuple[Frame, Sampling]:
    model = question.model
    factors = model.summary.options.factors
    if question.own_columns:
        raise HanovaError(
            f"The model has no factor {by!r}, so its levels cannot be given a common mix. To "
            "compare these parts of the population as they are, add --unadjusted."
        )
    factor = factors.sorted.index(by)
    check_known(model.levels(factor), label_column(factor), by, base)
    settled = factors.cell_term if question.population else question.within
    sampling = Sampling.of(model, factor, settled)
    for child in sampling.children.intersection(question.within):
        raise HanovaError(
            f"The levels of {factors.sorted[child]!r} lie within those of {by!r}, so --where "
            "cannot choose one for all of them. Leave that condition out."
        )
    groups = question.groups(question.named, sampling.kept, base)
    # No margin of these is looked up, and a missing label suits any factor.
    blank = dict.fromkeys(Term(sampling.dropped).labels, "nothing")
    groups = groups.assign(nothing=math.nan).with_labels(**blank)
    errors = errors and replace(errors, sampled=sampling.terms)
    return question.under_mix(sampling.applied_to(model), groups, errors), sampling


def _base(question: Question, means: Frame, by: str, base: str) -> dict[str, Any]:
    (key,) = question.keys
    for found in means.where(has_label(key, base)).records():
        return found
    if not question.within:
        check_known(means, key, by, base)
    raise HanovaError(
        f"No cell of {by}={base} meets every condition. Choose another base with --versus, or "
        "loosen --where."
    )
