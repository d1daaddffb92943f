"""The recipes in docs/architecture.md, followed here for a new family and for a new prior."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from hanova_spark import HanovaError
from hanova_spark.core.expr import labels_key, ln, uniform
from hanova_spark.core.terms import Term, TermCopy
from hanova_spark.families import FAMILIES
from hanova_spark.families.family import LogLink
from hanova_spark.mixed import dense, terms
from hanova_spark.model.questions.intervals import Interval
from hanova_spark.model.storage.store import ModelStore
from hanova_spark.sklearn import HanovaRegressor
from tests.helpers import ROOT, Runner, grid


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


SECOND_A = TermCopy([0])


def spread_of(key):
    return 0.1 + 4 * (uniform(key, 1) < 0.5)


class TwoSpreads:
    """Half of the margins, chosen by their keys, vary far more than the others."""

    def covariance(self, x):
        return spread_of(x.design.key) * x

    diagonal = covariance

    def precision(self, x):
        return x / spread_of(x.design.key)

    def root(self, x):
        return spread_of(x.design.key) ** 0.5 * x

    def unseen_variance(self, variance):
        return 2.1 * variance


@pytest.fixture
def two_terms(monkeypatch):
    """Rows whose factor a has two terms, and each row's entry of the second one's K."""
    usual, second = terms.random_terms, terms.RandomTerm("a again", SECOND_A, TwoSpreads())
    monkeypatch.setattr(terms, "random_terms", lambda spec: [*usual(spec), second])
    rng, cells = np.random.default_rng(0), grid((80, 6))
    labels = Runner("memory").table(cells).read({"label": "a"}, {})
    cells["k"] = labels.values(spread_of(labels_key(["label"], SECOND_A.id)))
    of_a = rng.normal(size=80).repeat(6) * (1 + cells.k) ** 0.5
    cells["y"] = of_a + np.tile(rng.normal(size=6), 80) + rng.normal(size=len(cells))
    return cells.sample(400, random_state=0)


def prior_covariance(left, right, variances):
    same_a, same_b = (left[f].to_numpy()[:, None] == right[f].to_numpy() for f in "ab")
    of_a, of_b, of_second = variances[:3]
    return same_a * (of_a + of_second * right.k.to_numpy()) + same_b * of_b


def reml_deviance(rows, variances):
    V = prior_covariance(rows, rows, variances) + variances[-1] * np.eye(len(rows))
    root = linalg.cholesky(V, lower=True)
    one, y = linalg.solve_triangular(root, np.c_[np.ones(len(rows)), rows.y], lower=True).T
    return (
        2 * np.log(root.diagonal()).sum() + np.log(one @ one) + y @ y - (one @ y) ** 2 / (one @ one)
    )


def kriged(rows, new, variances):
    """The best linear unbiased predictions, and their standard errors."""
    V = prior_covariance(rows, rows, variances) + variances[-1] * np.eye(len(rows))
    system = np.pad(V, (0, 1), constant_values=1)
    system[-1, -1] = 0
    right = np.vstack([prior_covariance(rows, new, variances), np.ones(len(new))])
    weights = np.linalg.solve(system, right)
    before = prior_covariance(new, new, variances).diagonal()
    return rows.y.to_numpy() @ weights[:-1], np.sqrt(before - (weights * right).sum(axis=0))


def fitted_with_two_terms(runner, rows, **options):
    given = {"method": "reml", "max_order": 1, "cell_lambda": "inf", "tol": 1e-8}
    model = runner.fit(rows[["a", "b", "y"]], **given | options)
    shares = {each.name: each.variance for each in model.summary.components}
    return model, np.array([shares[name] for name in ("a", "b", "a again", "noise")])


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_a_second_term_with_a_new_prior(two_terms, memory, solver, monkeypatch, tmp_path):
    if solver == "cg":
        monkeypatch.setattr(dense, "DENSE_COLUMNS", 0)
    model, variances = fitted_with_two_terms(memory, two_terms)
    best = optimize.minimize(
        lambda v: reml_deviance(two_terms, v), np.ones(4), bounds=[(1e-6, None)] * 4
    )
    # One standard error of one variance would cost 1.
    assert reml_deviance(two_terms, variances) - best.fun < (0.3 if solver == "cg" else 1e-4)

    ModelStore(tmp_path).save(model)
    new = pd.concat([two_terms[:40], pd.DataFrame({"a": ["new"], "b": "b0", "k": 2.1})])
    found = memory.score(ModelStore(tmp_path).load(), new[["a", "b"]], "", Interval(0.9))
    predictions, errors = kriged(two_terms, new, variances)
    assert_allclose(found.prediction, predictions, atol=1e-3)
    assert_allclose(found.std_error, errors, rtol=0.4 if solver == "cg" else 1e-6)
    assert (found.std_error / errors).mean() == pytest.approx(1, abs=0.08)
    parts = ["estimate_0", "effect_a", "effect_b", "effect_a again"]
    assert_allclose(found[parts].sum(axis=1), found.prediction)


@pytest.mark.integration
@pytest.mark.parametrize("name", ["blocks", "sql"])
def test_two_terms_on_one_factor_on_spark(two_terms, memory, spark, name, monkeypatch):
    monkeypatch.setattr(dense, "DENSE_COLUMNS", 0)
    monkeypatch.setattr("hanova_spark.mixed.reml.MAX_ROUNDS", 0)
    model, variances = fitted_with_two_terms(Runner(name, spark), two_terms, draws=0, tol=1e-10)
    predictions, _ = kriged(two_terms, two_terms, variances)
    assert_allclose(memory.predict(model, two_terms[["a", "b"]]), predictions, atol=1e-3)


def test_a_copy_leaves_the_ids_of_saved_models_alone():
    assert [Term(each).id for each in ([], [0], [1], [0, 2], [31])] == [0, 1, 2, 5, 2**31]
    assert len({Term([0]), TermCopy([0]), TermCopy([0], 2), TermCopy([0])}) == 3
