"""Everything that a report shows. Its size depends on the number of factors, not of cells."""

from __future__ import annotations

import logging
from dataclasses import dataclass

from hanova_spark.core.cells import n, y
from hanova_spark.core.errors import counted
from hanova_spark.core.terms import Slope, Term
from hanova_spark.frames.scope import scope
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.calibration import calibration_of_fit
from hanova_spark.model.summary.common import Summary
from hanova_spark.report.measures.margins import Grid, Ranking, interaction_grid, rank_levels
from hanova_spark.report.measures.slopes import Slopes, rank_slopes
from hanova_spark.report.measures.variation import Split, split_by_order, term_sizes
from hanova_spark.report.measures.weights import Band, Sample, sample_cells, weight_bands

log = logging.getLogger(__name__)

HEAT_MAPS = 4


@dataclass(frozen=True)
class Findings:
    summary: Summary
    raw_mean: float  # of all rows; REML's grand mean gives heavy levels less weight
    bands: list[Band]
    samples: list[Sample]
    split: Split | None  # REML's is in the summary
    term_sizes: dict[Term, float]
    rankings: list[Ranking]
    grids: list[Grid]
    calibration: list[dict[str, float]]  # on the fitted cells, for rates and counts
    slopes: list[Slopes]


def measure(model: Model) -> Findings:
    summary = model.summary
    with scope():
        log.info("Summing up %s", counted(summary.cells, "cell"))
        bands = weight_bands(model)
        sums = model.tables["cells"].totals(weight=n, offsets=n * (y - summary.grand_mean))
        raw_mean = summary.grand_mean + sums["offsets"] / sums["weight"]
        samples = sample_cells(model, bands)
        sizes = term_sizes(model)
        split = split_by_order(model)
        log.info("Ranking the levels of %s", counted(len(summary.options.factors), "factor"))
        rankings = [rank_levels(model, factor) for factor in summary.options.factors]
        strongest = [term for term in sizes if _is_interaction(summary, term)][:HEAT_MAPS]
        grids = [interaction_grid(model, term) for term in strongest]
        calibration = [] if summary.family.is_linear else calibration_of_fit(model)
        slopes = [rank_slopes(model, term) for term in summary.options.spec.slopes]
    return Findings(
        summary, raw_mean, bands, samples, split, sizes, rankings, grids, calibration, slopes
    )


def _is_interaction(summary: Summary, term: Term) -> bool:
    """A factor with one level interacts with nothing, though its terms can have effects."""
    names = [summary.options.factors.sorted[factor] for factor in term]
    return sum(summary.factor_levels[x] > 1 for x in names) > 1 and not isinstance(term, Slope)
