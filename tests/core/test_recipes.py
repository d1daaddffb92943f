"""The recipe in docs/architecture.md, followed here for a new family."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hanova_spark import HanovaError
from hanova_spark.core.expr import ln
from hanova_spark.core.terms import Term, TermCopy
from hanova_spark.families import FAMILIES
from hanova_spark.families.family import LogLink
from hanova_spark.sklearn import HanovaRegressor
from tests.helpers import ROOT, grid


class Geometric(LogLink):
    """Failures before a success."""

    name = "geometric"
    scale = "log rate"

    def variance(self, mean):
        return mean * (1 + mean)

    def deviance(self, y, mean):
        return 2 * (y * (ln(y) - ln(mean)) - (1 + y) * (ln(1 + y) - ln(1 + mean)))


def failures(mean, seed=1):
    return np.random.default_rng(seed).geometric(1 / (1 + mean)) - 1


@pytest.fixture
def waits(monkeypatch):
    """400 rows in each cell, whose means are about 5."""
    monkeypatch.setitem(FAMILIES, "geometric", Geometric())
    rng, cells = np.random.default_rng(0), grid((10, 5))
    of_a, of_b, of_cell = (rng.normal(0, 0.4, shape) for shape in [(10, 1), 5, (10, 5)])
    rows = cells.assign(truth=5 * np.exp(of_a + of_b + of_cell).ravel())
    return rows.loc[rows.index.repeat(400)].assign(x=rng.choice([-1, 1], 20_000))


def test_a_new_family_gets_its_dispersion_errors_and_loss(waits):
    X, y = waits[["a", "b"]], failures(waits.truth)
    model = HanovaRegressor(family="geometric").fit(X, y)
    assert model.summary_["dispersion"] == pytest.approx(1, rel=0.08)  # 4 standard errors

    # Each cell's own rows all but decide its mean, so its error is that of their mean.
    table = model.table(["a", "b"], interval=0.9)
    for found in (table, model.predict_interval(table[["a", "b"]])):
        estimate = found.get("estimate", found.get("prediction"))
        assert_allclose(found.std_error, (estimate * (1 + estimate) / 400) ** 0.5, rtol=0.06)
        assert_allclose(estimate, table.raw_mean, rtol=0.04)

    best, own = (stats.geom.logpmf(y + 1, 1 / (1 + mean)) for mean in (y, model.predict(X)))
    assert model.evaluate(X, y)["deviance"] == pytest.approx(2 * np.mean(best - own))
    assert "held_out" in model.report(X, y).charts
    with pytest.raises(HanovaError, match="must be 0 or more"):
        HanovaRegressor(family="geometric").fit(X, y * waits.x)


def test_a_new_family_takes_a_covariate_and_an_offset(waits):
    rows = waits.assign(o=np.arange(len(waits)) % 4 / 4)
    mean = rows.truth * np.exp(0.5 * rows.x + rows.o)
    model = HanovaRegressor(family="geometric", covariates=["x"], offset="o")
    summary = model.fit(rows[["a", "b", "x", "o"]], failures(mean)).summary_
    slope, error = summary["coefficients"]["x"].values()
    assert error == pytest.approx((mean / (1 + mean)).sum() ** -0.5, rel=0.08)
    assert slope == pytest.approx(0.5, abs=4 * error)
    assert summary["dispersion"] == pytest.approx(1, rel=0.08)


def test_no_code_outside_the_families_compares_their_names():
    names = "|".join(FAMILIES)
    comparison = re.compile(rf"(==|!=|\bin\b|\bis\b) [(\[{{]?\"({names})\"|family\.(name|most) ==")
    for file in (ROOT / "hanova_spark").rglob("*.py"):
        assert not comparison.search(file.read_text()), file


def test_a_copy_leaves_the_ids_of_saved_models_alone():
    assert [Term(each).id for each in ([], [0], [1], [0, 2], [31])] == [0, 1, 2, 5, 2**31]
    assert len({Term([0]), TermCopy([0]), TermCopy([0], 2), TermCopy([0])}) == 3
