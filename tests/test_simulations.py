"""Small, seeded versions of the simulations under benchmarks/."""

import numpy as np
import pytest

from benchmarks.ratings import unit_recovery
from benchmarks.simulations import SETTINGS, bayes_risk, simulate


@pytest.mark.parametrize(
    ("setting", "risk"), [*zip(SETTINGS, [0.1030, 0.1655, 0.2049], strict=False)]
)
def test_hanova_reaches_the_bayes_risk(setting, risk):
    assert bayes_risk(setting) == pytest.approx(risk, abs=1e-4)
    errors = np.sqrt((simulate(setting, instances=6) ** 2).mean())
    assert errors["HANOVA oracle"] == pytest.approx(risk, rel=0.04)
    assert errors["HANOVA auto"] == pytest.approx(errors["HANOVA oracle"], rel=0.02)
    assert errors["least squares 2"] > 1.05 * errors["HANOVA auto"]


def test_a_third_order_helps_hanova_and_hurts_least_squares():
    errors = simulate(SETTINGS[3], instances=3, levels=7).mean()
    assert errors["HANOVA 3"] < errors["HANOVA 2"] < errors["least squares 2"]
    assert errors["least squares 3"] > errors["least squares 2"]


def test_units_with_the_spreads_of_the_zagat_ratings():
    found = unit_recovery(seed=0)
    assert found["unit_sd"] == pytest.approx(2.47, rel=0.08)
    assert found["rating_sd"] == pytest.approx(7.51, rel=0.01)
    assert found["shrunken"] < 0.85 * found["raw"]
