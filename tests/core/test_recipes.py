"""The recipe in docs/architecture.md, followed here for a new family."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import mean_gamma_deviance

from hanova_spark import HanovaError
from hanova_spark.core.expr import exp, ln
from hanova_spark.core.terms import Term, TermCopy
from hanova_spark.families import FAMILIES
from hanova_spark.families.family import Family, Fault
from hanova_spark.sklearn import HanovaRegressor
from tests.helpers import ROOT, grid


class Gamma(Family):
    name = "gamma"
    scale = "log amount"

    def link(self, mean):
        return ln(mean)

    def inverse(self, link):
        return exp(link)

    def derivative(self, mean):
        return mean

    def variance(self, mean):
        return mean**2

    def deviance(self, y, mean):
        return 2 * (y / mean - 1 - ln(y) + ln(mean))

    def faults(self, response, size, is_weighted):
        return [Fault(response.name, "above 0", 1 - (response.values > 0))]


@pytest.fixture
def amounts(monkeypatch):
    """40 amounts in each cell, of about 1,000, with a dispersion of 0.1."""
    monkeypatch.setitem(FAMILIES, "gamma", Gamma())
    rng, cells = np.random.default_rng(0), grid((20, 10))
    of_a, of_b, of_cell = (rng.normal(0, 0.4, shape) for shape in [(20, 1), 10, (20, 10)])
    rows = cells.assign(truth=1000 * np.exp(of_a + of_b + of_cell).ravel())
    rows = rows.loc[rows.index.repeat(40)].assign(x=rng.normal(size=8000))
    return rows.assign(y=rng.gamma(10, rows.truth / 10))


def test_a_new_family_gets_its_dispersion_errors_and_loss(amounts):
    X = amounts[["a", "b"]]
    model = HanovaRegressor(family="gamma").fit(X, amounts.y)
    assert model.summary_["dispersion"] == pytest.approx(0.1, rel=0.08)  # 4 standard errors

    # Each cell's own rows all but decide its mean, so its relative error is that of their mean.
    table = model.table(["a", "b"], interval=0.9)
    for found in (table, model.predict_interval(table[["a", "b"]])):
        estimate = found.get("estimate", found.get("prediction"))
        assert_allclose(found.std_error / estimate, (0.1 / 40) ** 0.5, rtol=0.06)
        assert_allclose(estimate, table.raw_mean, rtol=0.04)

    expected = mean_gamma_deviance(amounts.y, model.predict(X))
    assert model.evaluate(X, amounts.y)["deviance"] == pytest.approx(expected)
    assert "held_out" in model.report(X, amounts.y).charts
    with pytest.raises(HanovaError, match="must be above 0"):
        HanovaRegressor(family="gamma").fit(X, amounts.y * (amounts.x > 0))


def test_a_new_family_takes_a_covariate_and_an_offset(amounts):
    rows = amounts.assign(o=np.sin(np.arange(len(amounts))))
    y = rows.y * np.exp(0.5 * rows.x + rows.o)
    model = HanovaRegressor(family="gamma", covariates=["x"], offset="o")
    summary = model.fit(rows[["a", "b", "x", "o"]], y).summary_
    slope, error = summary["coefficients"]["x"].values()
    assert error == pytest.approx((0.1 / len(rows)) ** 0.5, rel=0.08)
    assert slope == pytest.approx(0.5, abs=4 * error)
    assert summary["dispersion"] == pytest.approx(0.1, rel=0.08)


def test_no_code_outside_the_families_compares_their_names():
    names = "|".join(FAMILIES)
    comparison = re.compile(rf"(==|!=|\bin\b|\bis\b) [(\[{{]?\"({names})\"|family\.(name|most) ==")
    for file in (ROOT / "hanova_spark").rglob("*.py"):
        assert not comparison.search(file.read_text()), file


def test_a_copy_leaves_the_ids_of_saved_models_alone():
    assert [Term(each).id for each in ([], [0], [1], [0, 2], [31])] == [0, 1, 2, 5, 2**31]
    assert len({Term([0]), TermCopy([0]), TermCopy([0], 2), TermCopy([0])}) == 3
