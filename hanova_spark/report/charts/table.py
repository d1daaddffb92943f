"""The table as a whole: how sparse it is, and where its variation lies."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

from hanova_spark.core.errors import counted
from hanova_spark.core.terms import Term
from hanova_spark.model.summary.common import Summary
from hanova_spark.model.summary.mixed import MixedSummary
from hanova_spark.report import wording
from hanova_spark.report.charts.drawing import (
    BLUE,
    GREY,
    ORANGE,
    Bar,
    Chart,
    Section,
    bar_list,
    column_chart,
)
from hanova_spark.report.measures.findings import Findings
from hanova_spark.report.measures.variation import Split, is_rounding
from hanova_spark.report.methods import title_of
from hanova_spark.report.overview import possible_cells
from hanova_spark.report.wording import large_count, number, percent, shortened, term_title

MOST_BARS = 12
_PERCENT_AXIS = {"tickformat": ".0%", "tickvals": [0, 0.25, 0.5, 0.75, 1]}


def sparsity(findings: Findings) -> Section:
    summary = findings.summary
    possible = possible_cells(summary)
    if summary.cells == possible:
        extent = "Every cell has data."
    else:
        extent = (
            f"Of {large_count(possible)} cells, {percent(summary.cells / possible)} have data. "
            "The model estimates the others from the cells that they share levels with."
        )
    lead = f"A level is one value of a factor, and a cell has one level of each factor. {extent}"
    return Section("How much data there is", lead, [_coverage(summary), _cell_weights(findings)])


def variation(findings: Findings) -> Section:
    heading = "What makes a difference"
    response = shortened(findings.summary.options.roles.response)
    split = (
        _by_order(findings.summary, findings.split)
        if findings.split
        else _by_term(findings.summary)
    )
    if split is None:
        return Section(heading, f"{response} is the same everywhere, so nothing does.")
    charts = [split]
    if findings.term_sizes:
        charts.append(_term_sizes(findings))
    lead = (
        f"The model builds each estimate of {response} from a common baseline, an effect "
        "for each factor, and corrections for any combinations of factors that it fits."
    )
    return Section(heading, lead, charts)


def _coverage(summary: Summary) -> Chart:
    options = summary.options

    def bar(label: str, seen: int, term: Term, colour: str) -> Bar:
        possible = prod(summary.factor_levels[options.factors.sorted[factor]] for factor in term)
        detail = f"{seen:,} of {large_count(possible)} combinations have data"
        return Bar(label, seen / possible, percent(seen / possible), detail, colour)

    everything = options.factors.cell_term
    partial = [
        bar(term_title(options, term), seen, term, BLUE)
        for term, seen in summary.margins.items()
        if 1 < term.order < len(everything)
    ]
    shown = sorted(partial, key=lambda bar: -bar.value)[1 - MOST_BARS :]
    reading = (
        "Each bar is the share of the possible combinations that occur in the data: the shorter "
        "it is, the more of them the model has to fill in."
    )
    if len(shown) < len(partial):
        reading += f" These are the {len(shown)} emptiest of {len(partial):,} sets of factors."
    bars = [*shown, bar("Whole cells", summary.cells, everything, ORANGE)]
    figure = bar_list(bars, "Combinations with data", 1.0, **_PERCENT_AXIS)
    return Chart("coverage", "How full the table is", reading, figure)


def _cell_weights(findings: Findings) -> Chart:
    summary = findings.summary
    amount = wording.amount_name(summary.options)
    bars = [
        Bar(
            wording.band_name(summary.options, band.above, band.up_to),
            band.cells,
            percent(band.cells / summary.cells),
            counted(band.cells, "cell"),
        )
        for band in findings.bands
    ]
    reading = (
        "Each bar counts the cells that hold that much data; empty cells are left out. Cells on "
        "the left have the least, so their plain averages are the least reliable."
    )
    figure = column_chart(bars, f"{amount.capitalize()} in the cell", "Cells")
    return Chart("cell_weights", "How much data a cell has", reading, figure)


def _by_order(summary: Summary, split: Split) -> Chart:
    within = "rows" if summary.options.roles.unit is None else "units"
    parts = [(wording.order_title(order), squares, BLUE) for order, squares in split.orders.items()]
    if split.cell_step is not None:
        parts.append(("Single cells", split.cell_step, BLUE))
    parts.append(("Left between cells", split.between_cells, GREY))
    if split.within_cells > 0:
        parts.append((f"Among a cell's {within}", split.within_cells, GREY))
    reading = (
        "The bars add up to all the variation in the data that was fitted. Blue is what each step "
        "of the model accounts for, beyond the steps above it; grey is what it leaves unexplained."
    )
    return _shares([(label, squares / split.total, c) for label, squares, c in parts], reading)


def _by_term(summary: Summary) -> Chart | None:
    """REML's variances, unless there are none."""
    if not isinstance(summary, MixedSummary):
        return None
    options = summary.options
    components = summary.components
    if is_rounding(sum(each.sd for each in components), summary):
        return None
    titles = [title_of(options, term) for term in summary.fitted_terms]
    top = options.spec.model_terms[-1]
    titles.append("Single cells" if options.spec.has_cell_step else term_title(options, top))
    if options.roles.unit is not None:
        titles.append("Units in a cell")
    terms = components[:-1] if summary.family.is_linear else components
    # Terms that cannot be told apart have one bar, under the title of the first.
    shares: dict[str, tuple[str, float]] = {}
    for title, term in zip(titles, terms, strict=True):
        name = term.name if term.included_in in (None, "noise") else str(term.included_in)
        first, share = shares.get(name, (title, 0.0))
        shares[name] = first, share + term.share
    parts = [(*bar, BLUE) for bar in sorted(shares.values(), key=lambda bar: -bar[1])]
    if len(parts) > MOST_BARS:
        rest = [share for _, share, _ in parts[MOST_BARS - 1 :]]
        parts[MOST_BARS - 1 :] = [(f"{len(rest):,} others", sum(rest), BLUE)]
    if not summary.family.is_linear:
        reading = (
            f"The bars add up to all the variation of the cells' {summary.family.scale}, beyond "
            "chance and any covariates. Each is the part of one factor or combination."
        )
        return _shares(parts, reading)
    row = "a row" if options.roles.weight is None else "a row of weight 1"
    reading = (
        f"The bars add up to all the variation of {row}. Blue is what the model puts down to each "
        "factor or combination; grey is chance, which none of them explains."
    )
    return _shares([*parts, ("Noise", components[-1].share, GREY)], reading)


def _shares(parts: Sequence[tuple[str, float, str]], reading: str) -> Chart:
    bars = [Bar(label, share, percent(share), colour=colour) for label, share, colour in parts]
    figure = bar_list(bars, "Share of the variance", 1.0, **_PERCENT_AXIS)
    return Chart("variance", "How the variation splits", reading, figure)


def _term_sizes(findings: Findings) -> Chart:
    options = findings.summary.options
    bars = [
        Bar(
            title_of(options, term),
            size,
            f"±{number(size)}",
            colour=(BLUE, ORANGE)[term.order > 1],
        )
        for term, size in list(findings.term_sizes.items())[:MOST_BARS]
    ]
    reading = (
        "Each bar is how far a factor (blue) or a combination of factors (orange) typically moves "
        "an estimate up or down. The longer the bar, the more it matters."
    )
    if options.spec.chains:
        reading += " A bar with an ordered factor includes its trend."
    if options.spec.slopes:
        reading += " A slope's bar is for a typical distance of its covariate from the mean."
    family = findings.summary.family
    scale = shortened(options.roles.response, 20) if family.is_linear else f"the {family.scale}"
    figure = bar_list(bars, f"Typical effect on {scale}")
    return Chart("effects", "The largest effects", reading, figure)
