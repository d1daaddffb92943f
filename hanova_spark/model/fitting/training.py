"""From a user's table to a fitted model."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from hanova_spark.core.cells import describe, require_same_cells
from hanova_spark.core.covariate_sums import Spread, plain_weight
from hanova_spark.core.errors import counted
from hanova_spark.core.expr import Expr
from hanova_spark.core.fading import with_fading
from hanova_spark.core.folds import deal, fold_columns
from hanova_spark.core.method import Method
from hanova_spark.core.options import Options
from hanova_spark.core.options.solving import SolverSettings
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.passes import named_pass, naming_passes, step
from hanova_spark.core.protocol import Frame
from hanova_spark.core.rows import Rows, read_for_fit
from hanova_spark.core.scales import extremes
from hanova_spark.core.splitting import varies_within_cells, with_part_labels
from hanova_spark.core.surveys import Survey
from hanova_spark.core.table import Table
from hanova_spark.core.units import gather_units
from hanova_spark.engines.choice import open_engine, replanned
from hanova_spark.frames.losses import surviving_losses
from hanova_spark.frames.scope import scope
from hanova_spark.hanova.fitting import HanovaMethod
from hanova_spark.hanova.nesting import Nesting
from hanova_spark.mixed.fitting import MixedMethod
from hanova_spark.mixed.record import RemlRecord
from hanova_spark.mixed.slopes import in_parts
from hanova_spark.mixed.terms import RandomTerms
from hanova_spark.model.centring import centred
from hanova_spark.model.fitted import Model
from hanova_spark.model.fitting import cautions, finding_order
from hanova_spark.model.fitting.checkpoints import Checkpoints
from hanova_spark.model.fitting.lookalikes import nearby, warn_of_lookalikes
from hanova_spark.model.fitting.tables import fitted_tables, unit_table, with_positions
from hanova_spark.model.parents import fill_for_fit, nesting_of
from hanova_spark.model.smearing import smeared
from hanova_spark.model.summary.common import Summary
from hanova_spark.model.summary.making import summarise

log = logging.getLogger(__name__)


def fit(
    table: Table, options: Options, checkpoints: Checkpoints | None = None, warns: bool = True
) -> Model:
    @scope()
    def attempt() -> Model:
        return fit_rows(read(table, options, checkpoints), options, checkpoints, warns=warns)

    return surviving_losses(attempt, checkpoints is not None)


def read(
    table: Table,
    options: Options,
    checkpoints: Checkpoints | None,
    by: Sequence[str] = (),
    further: Mapping[str, Expr] | None = None,
) -> Rows:
    each_row = needs_each_row(options)
    found = read_for_fit(table, options.roles, each_row, checkpoints is not None, by, further)
    return replace(found, frame=with_fading(found.frame, options.spec))


def needs_each_row(options: Options) -> bool:
    return options.spec.lambdas == "cv" and not options.spec.has_units


def fit_rows(
    found: Rows,
    options: Options,
    checkpoints: Checkpoints | None,
    earlier: RemlRecord | None = None,
    warns: bool = True,
    is_update: bool = False,
) -> Model:
    """Fit checked rows, or cells or units that earlier rows were pooled into."""
    cautions.warn(found.doubts if warns else ())  # at once, since they may be why the fit fails
    if options.spec.ordered == "auto":
        model, doubts = _with_found_order(found, options, checkpoints, warns)
    else:
        model, doubts = _solved(found, options, checkpoints, earlier, warns)
    cautions.warn(doubts if warns else ())
    summary, rows = model.summary, found.frame
    with named_pass("compare the labels", rows):
        levels = nearby(model.tables["levels"], summary)
        warn_of_lookalikes(levels, options)
        if warns and not is_update and options.spec.ordered is None:
            finding_order.remark_on_order(model, levels)
    log.info("Fitted %s from %s", counted(summary.cells, "cell"), counted(found.counts.used, "row"))
    with named_pass("average the seen effects", rows):
        return smeared(centred(model))


def _with_found_order(
    found: Rows, options: Options, checkpoints: Checkpoints | None, warns: bool
) -> tuple[Model, list[str]]:
    """The model's options name the factors that were found, so that an update keeps them."""
    with scope():
        model, doubts = _solved(found, options.changed(ordered=None), checkpoints, None, warns)
    with named_pass("look for order", found.frame):
        names = finding_order.found_in(model)
    if not names:
        log.info("No factor shows an order, so none is taken as ordered")
        return model, doubts
    del model
    log.info("Fitting again, with %s as ordered", " and ".join(map(repr, names)))
    later = checkpoints.of_second_fit() if checkpoints else None
    return _solved(found, options.changed(ordered=names), later, None, warns=False)


def _solved(
    found: Rows,
    options: Options,
    checkpoints: Checkpoints | None,
    earlier: RemlRecord | None,
    warns: bool,
    filled_by: Nesting | None = None,
) -> tuple[Model, list[str]]:
    """The model, and the doubts that it raises.

    ``filled_by`` is the nesting by which the rows' blank parents were filled, if they have been.
    """
    spec = options.spec
    solving = options.solving
    units = None
    rows, counts = found.frame, found.counts
    if checkpoints is not None:
        checkpoints.claim(found.digest, options)
    if spec.has_units:
        with named_pass("pool the units", rows):
            units = gather_units(rows, options)
        rows = units.as_rows(options)
    if spec.lambdas == "cv" and fold_columns(spec)[0] not in rows.columns:
        rows = deal(rows, spec, solving.seed).cached()

    count = units.count if units else found.length
    parts = None
    with named_pass("split the cells", rows):
        splits_cells = varies_within_cells(rows, count, options.roles)
        if splits_cells and spec.family.is_linear:
            rows = parts = in_parts(rows, count, spec)

    survey, spread = None, found.spread
    if spec.has_survey_weights:
        with named_pass("scale the survey weights", rows):
            survey = Survey.of(rows, spec)
            rows, spread = survey.scaled(rows, spread)

    with named_pass("pool the cells", rows):
        method = method_of(spec, solving, splits_cells, earlier, spread)
        if isinstance(method, MixedMethod):
            method = method.for_rows(rows, found.moments)
        if splits_cells:
            rows = with_part_labels(rows, options.roles)
        engine_name, opened = open_engine(rows, count, method.plan(), solving.engine)
    method = method.adapted_to(naming_passes(opened, rows))
    nesting = filled_by or nesting_of(method, naming_passes(opened, rows), spec)
    if nesting.has_blank_parents and not filled_by:
        with named_pass("fill the blank parents", rows):
            filled, nesting, notes = fill_for_fit(found.frame, nesting, spec)
        for note in notes if warns else ():
            log.warning(note)
        if notes:
            found = replace(found, frame=filled)
            model, doubts = _solved(found, options, checkpoints, earlier, warns, nesting)
            noted = replace(model.summary, notes=[*notes, *model.summary.notes])
            return Model(noted, model.tables), doubts

    def solve() -> tuple[Summary, dict[str, Frame], list[str]]:
        with named_pass("index the cells", rows):
            direct = naming_passes(replanned(opened, count, method.plan()), rows)
        engine = checkpoints.attach(direct) if checkpoints else direct
        with step("totals"):
            cells = describe(engine, spec)
        fitted = method.fit(cells)
        with step("model"):
            (level_weights,), outside = engine.run(
                keep=[options.factors.design.margin_sums(plain_weight(options.roles))],
                totals=cautions.outside_bounds(fitted, spec),
            )
            tables = fitted_tables(fitted, level_weights, options.roles, spec)
        if engine_name != "memory":
            with step("totals again"):
                require_same_cells(cells, describe(direct, spec))
        summary = summarise(fitted, counts, engine_name, options)
        if survey is not None:
            tables = survey.restored(tables)
            if not spec.family.is_linear:  # otherwise it is the intercept
                summary = replace(summary, grand_mean=survey.mean)
        doubts = cautions.of_ids(fitted, summary)
        doubts += cautions.of_bounds(fitted, outside, options.roles.response)
        doubts += cautions.of_rates(found.totals, summary)
        doubts += extremes.of_covariates(options.roles, found.moments, fitted, summary.coefficients)
        return summary, tables, doubts

    with cautions.explaining_failure(found.doubts):
        summary, tables, doubts = surviving_losses(solve, checkpoints is not None)
    parents = [[options.factors.sorted[factor] for factor in pair] for pair in nesting.telling]
    notes = [*found.doubts, *summary.notes, *doubts]
    moments = {name: [*sums] for name, sums in found.moments.items()}
    summary = replace(summary, notes=notes, parents=parents, moments=moments)
    if isinstance(method, MixedMethod) and method.orders:
        tables["levels"] = with_positions(tables["levels"], method.orders)
    if parts is not None:
        tables["parts"] = tables["cells"].fetch(parts)
    if units is not None:
        with named_pass("table of units", rows):
            tables["units"] = unit_table(units, tables["cells"], summary)
        summary = replace(
            summary,
            units=units.count,
            unit_variance=units.unit_variance,
            rating_variance=units.rating_variance,
        )
    return Model(summary, tables), doubts


def method_of(
    spec: ModelSpec,
    solving: SolverSettings,
    splits_cells: bool = False,
    earlier: RemlRecord | None = None,
    spread: Spread | None = None,
) -> Method:
    """``earlier`` is a warm start. The paper's method takes none: it would move empty cells."""
    if spec.method == "reml":
        return MixedMethod(spec, solving, RandomTerms.of(spec, splits_cells), earlier, spread)
    return HanovaMethod(spec, solving)
