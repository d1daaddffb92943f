"""Describe a model: its penalties, its variances and whether the fit converged.

hanova show --model model --json
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from hanova_spark.cli.arguments import JSON, MODEL, VERSION
from hanova_spark.cli.console import aligned, shown
from hanova_spark.cli.runtime import Runtime
from hanova_spark.core.errors import counted

if TYPE_CHECKING:
    from hanova_spark.model.summary.common import Summary
    from hanova_spark.model.summary.hanova import HanovaSummary
    from hanova_spark.model.summary.mixed import MixedSummary

USAGE = "--model DIR [--json]"
ARGUMENTS = {"arguments": (MODEL, VERSION, JSON)}


def run(args: SimpleNamespace, runtime: Runtime) -> dict[str, Any]:
    from hanova_spark.model.storage.store import ModelStore

    store = ModelStore(args.model, runtime.spark_if_needed([], [args.model]))
    version = store.whole_version(args.model_version)
    record = version.summary.to_json() | {"version": version.number}
    print(json.dumps(record, indent=2, allow_nan=False) if args.json else describe(version.summary))
    return record


def describe(summary: Summary) -> str:
    from hanova_spark.model.summary.hanova import HanovaSummary
    from hanova_spark.model.summary.mixed import MixedSummary

    options = summary.options
    factors = " × ".join(f"{name} ({summary.factor_levels[name]:,})" for name in options.factors)
    facts: list[list[Any]] = [
        ["Table", f"{options.roles.response} by {factors}"],
        ["Data", f"{counted(summary.rows, 'row')} in {counted(summary.cells, 'cell')}"],
        ["Engine", f"{summary.engine}, with the {options.solving.solver} solver"],
        [summary.family.overall_name, summary.grand_mean],
    ]
    if summary.rows_missing_response:
        facts.append(
            ["Left out", f"{counted(summary.rows_missing_response, 'row')} with no response"]
        )
    if not summary.family.is_linear:
        facts.append(
            ["Family", f"{summary.family.title}, with effects on the {summary.family.scale}"]
        )
        facts.append(["Dispersion", summary.noise_variance])
        if summary.overdispersion is not None:
            facts.append(["Overdispersion", summary.overdispersion])
    elif options.roles.std_error is not None:
        facts.append(["Standard errors", options.roles.std_error])
    elif options.roles.unit is None:
        noise = summary.noise_variance
        facts.append(["Noise variance", "unknown" if noise is None else noise])
    else:
        facts.append(["Units", f"{shown(summary.units)} of {options.roles.unit}"])
        facts.append(["Unit variance", summary.unit_variance])
        facts.append(["Rating variance", summary.rating_variance])

    if options.roles.survey_weight is not None:
        facts.append(["Survey weights", options.roles.survey_weight])
    if isinstance(options.spec.ordered, tuple):
        facts.append(["Ordered", ", ".join(options.spec.ordered)])
    if options.roles.offset is not None:
        facts.append(["Offset", options.roles.offset])

    sections = [aligned(facts, text_columns=2)]
    if slopes := [[name, *slope.values()] for name, slope in summary.coefficients.items()]:
        sections.append(aligned([["Covariate", "Slope", "Standard error"], *slopes]))
    if isinstance(summary, MixedSummary):
        if sds := [list(each) for each in summary.slope_sds.items()]:
            sections.append(aligned([["Random slope", "Standard deviation per unit"], *sds]))
        sections.append(_terms(summary))
    elif isinstance(summary, HanovaSummary):
        sections.append(_steps(summary))
        sections += [_curves(summary.cross_validation)] if summary.cross_validation else []
    if summary.notes:
        sections.append("\n".join(summary.notes))
    return "\n\n".join(sections)


def _terms(summary: MixedSummary) -> str:
    components = summary.components
    rows = [
        [
            f"{each.name} (fixed)"
            if each.fixed
            else " + ".join(c.name for c in components if c is each or c.included_in == each.name),
            each.sd,
            f"{each.share:.1%}",
        ]
        for each in components
        if each.included_in is None
    ]
    outcome = "did NOT CONVERGE in" if summary.unconverged else "converged in"
    held = counted(len(summary.reml.mean_errors), "draw")
    held = "exact errors" if summary.reml.exact_errors else held
    return (
        f"{aligned([['Term', 'Standard deviation', 'Share of variance'], *rows], text_columns=1)}\n"
        f"REML {outcome} {counted(len(summary.reml.moves), 'round')}, and the model holds "
        f"{held} for intervals."
    )


def _steps(summary: HanovaSummary) -> str:
    steps: list[list[Any]] = [["Step", "Outcome", "Penalty", "Coefficients", "Iterations"]]
    for record, penalty in zip(summary.levels, summary.lambdas, strict=True):
        outcome = "converged" if record.converged else "NOT CONVERGED"
        size = sum(summary.margins[J] for J in summary.fitted_terms if J.order == record.order)
        shown_as = "skipped" if record.skipped else outcome
        steps.append([f"level {record.order}", shown_as, penalty, size, record.iterations])
    if summary.options.spec.has_cell_step:
        outcome, size = (
            ("closed form", summary.cells) if summary.has_cell_effects else ("skipped", 0)
        )
        steps.append(["cell step", outcome, summary.cell_lambda, size, None])
    return aligned(steps, text_columns=2)


def _curves(search: Mapping[str, Any]) -> str:
    rows: list[list[Any]] = [["Cross-validation", "", "Penalty", "Held-out RMSE of cell means"]]
    for step, tried, losses in zip(
        *(search[k] for k in ("steps", "candidates", "losses")), strict=True
    ):
        best = losses.index(min(losses))
        for i in sorted(range(len(tried)), key=lambda i: float(tried[i])):
            remarks = ["automatic"] if i == 0 else []
            if i == best:
                remarks.append("best")
            rows.append([step, ", ".join(remarks), float(tried[i]), losses[i] ** 0.5])
    verdict = "the automatic" if search["kept_automatic"] else "the searched"
    return (
        f"{aligned(rows, text_columns=2)}\n"
        f"Over {search['folds']} folds, the searched penalties scored "
        f"{shown(search['searched_loss'] ** 0.5)} and the automatic ones "
        f"{shown(search['automatic_loss'] ** 0.5)}, so {verdict} ones were kept."
    )
