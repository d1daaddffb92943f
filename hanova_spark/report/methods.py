"""The few things that a report words differently for the two methods."""

from __future__ import annotations

from dataclasses import dataclass

from hanova_spark.core.options import Options
from hanova_spark.core.terms import Chain, Slope, Term
from hanova_spark.mixed.reml import goal_of
from hanova_spark.model.summary.common import Summary
from hanova_spark.model.summary.hanova import HanovaSummary
from hanova_spark.model.summary.mixed import MixedSummary
from hanova_spark.report.wording import number, order_title, shortened, term_title


@dataclass(frozen=True)
class Progress:
    curves: dict[str, list[tuple[int, float]]]  # each step's rounds, and what each left to do
    target: float
    measure: str


def progress(summary: Summary) -> Progress:
    tol = summary.options.solving.tol
    if isinstance(summary, MixedSummary):
        moves = list(enumerate(map(float, summary.reml.moves), 1))
        path = bool(summary.reml.simulations), summary.reml.eliminated
        goal = goal_of(summary.options.spec, summary.options.solving, *path)
        return Progress(
            {"Variances": moves} if moves else {}, max(goal, tol**0.5), "Change in the variances"
        )
    assert isinstance(summary, HanovaSummary)
    curves = {
        order_title(record.order): list(enumerate([1.0, *record.residuals]))
        for record in summary.levels
        if record.residuals
    }
    return Progress(curves, tol, "Work left (relative residual)")


def method_facts(summary: Summary) -> dict[str, str]:
    if not isinstance(summary, HanovaSummary):
        facts = {"Method": "REML, with a variance for each term"}
        if not summary.family.is_linear:
            dispersion = number(summary.noise_variance or 1.0)
            facts["Family"] = f"{summary.family.title}, with a dispersion of {dispersion}"
            if alpha := summary.overdispersion:
                facts["Family"] += f" and an overdispersion of {number(alpha)}"
        if isinstance(ordered := summary.options.spec.ordered, tuple):
            facts["Ordered factors"] = ", ".join(map(shortened, ordered))
        if slopes := summary.coefficients:
            facts["Slopes (standard errors)"] = ", ".join(
                f"{shortened(name)} {number(slope['estimate'])} ({number(slope['std_error'])})"
                for name, slope in slopes.items()
            )
        return facts
    steps = [
        f"{order_title(record.order).lower()} {'skipped' if record.skipped else number(penalty)}"
        for record, penalty in zip(summary.levels, summary.lambdas, strict=True)
    ]
    if summary.has_cell_effects:
        steps.append(f"single cells {number(summary.cell_lambda)}")
    penalties = ", ".join(steps)
    if summary.cross_validation:
        penalties += f"; cross-validated over {summary.options.spec.folds} folds"
    return {"Penalties": penalties}


def title_of(options: Options, term: Term) -> str:
    """As ``term_title``, but for chains and slopes too."""
    if isinstance(term, Slope):
        covariate = shortened(options.spec.covariates[term.covariate])
        return f"{covariate} slope by {term_title(options, term)}"
    along = options.factors.sorted[term.along] if isinstance(term, Chain) else None
    names = options.factors.names_in(term)
    return " × ".join(shortened(name) + " trend" * (name == along) for name in names)


def starts_from_plain_mean(summary: Summary) -> bool:
    spec = summary.options.spec
    is_weighted_plainly = spec.weight_power == 1 and not spec.has_units
    is_plain = not summary.family.is_linear or isinstance(summary, HanovaSummary)
    return is_plain and is_weighted_plainly and not spec.has_offset
