import numpy as np
import pytest
from numpy.testing import assert_allclose

from hanova_spark.report.document import build_report
from tests.helpers import predict_here
from tests.peer_rows import fitted, peer_rows

ROWS = peer_rows()


def test_a_ranking_shows_adjusted_estimates_beside_plain_ones():
    model = fitted("gaussian", "zx")
    figure = build_report(model).charts["levels:b"]
    adjusted = next(trace for trace in figure.data if trace.name == "Adjusted")
    moved = [predict_here(model, ROWS.assign(b=b)).mean() for b in figure.layout.yaxis.ticktext]
    assert_allclose(adjusted.x, moved)


def test_calibration_groups_cells_by_their_predicted_rate():
    model = fitted("binomial")
    charts = build_report(model).charts
    (dots,), rates = charts["calibration"].data, predict_here(model, ROWS)
    assert rates.min() < dots.x[0] and (np.diff(dots.x) > 0).all() and dots.x[-1] < rates.max()
    lowest = rates < (dots.x[0] + dots.x[1]) / 2
    assert dots.y[0] == pytest.approx(ROWS.binomial[lowest].sum() / ROWS.n[lowest].sum(), abs=0.03)
    assert sum(charts["variance"].data[0].x) == pytest.approx(1)
    assert "calibration" not in build_report(fitted("gaussian")).charts


def test_an_offset_is_no_part_of_the_variation_that_is_split(memory):
    with_offset = memory.fit(ROWS, response="gaussian", offset="x")
    models = with_offset, memory.fit(ROWS.assign(y=ROWS.gaussian - ROWS.x))
    assert_allclose(
        *(build_report(model).charts["variance"].data[0].x for model in models), atol=1e-9
    )
