"""The two parts of the dispersion, and levels that are far from normal."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks import dispersed
from hanova_spark.model.fitting.updating import Batch, update
from hanova_spark.sklearn import HanovaRegressor
from tests.helpers import predict_here

pytestmark = pytest.mark.filterwarnings("ignore::hanova_spark.HanovaWarning")
COUNTS = {"response": "count", "family": "poisson", "exposure": "size"}


@pytest.mark.parametrize(
    ("kind", "phi", "alpha"),
    [
        ("survival", 1, 0),
        ("one-day-policies", 1, 0),
        ("clumps", 3, 0),
        ("negative-binomial", 1, 0.25),
        ("beta-binomial", 1, 0.1),
        ("all-or-nothing", 1, 1),
    ],
)
def test_both_parts_are_those_of_the_simulation(kind, phi, alpha):
    found = dispersed.fitted(dispersed.simulated(0, kind, groups=1500), kind).summary_
    assert found["dispersion"] == pytest.approx(phi, abs=0.2)
    error = 0.1 if kind in ("survival", "one-day-policies") else 0.02  # small counts tell little
    assert found["overdispersion"] == pytest.approx(alpha, rel=0.1, abs=error)


@pytest.mark.integration
@pytest.mark.parametrize("kind", dispersed.KINDS)
def test_intervals_cover_and_estimates_add_up(kind):
    found = dispersed.coverage(range(30), kind)
    assert 0.87 < found["coverage"] < 0.93
    assert found["sum_over_truth"] == pytest.approx(1, abs=0.03)
    if kind != "survival":  # whose largest groups are those that happened to live long
        assert 0.87 < found["of_largest"] < 0.93


def test_an_update_finds_the_overdispersion_of_a_refit(memory):
    rows = dispersed.simulated(0, "negative-binomial", groups=40)
    old = memory.fit(rows[::2], **COUNTS, tol=1e-4)
    updated = update(old, memory.table(rows[1::2]), Batch("new"), old.summary.options)
    refitted = memory.fit(rows, **COUNTS, tol=1e-4)
    assert updated.summary.overdispersion == pytest.approx(refitted.summary.overdispersion)
    assert_allclose(predict_here(updated, rows), predict_here(refitted, rows), rtol=1e-6)


def test_show_gives_both_parts(hanova, tmp_path):
    dispersed.simulated(0, "negative-binomial", groups=100).to_csv(tmp_path / "rows.csv")
    flags = [f"--{name}={value}" for name, value in COUNTS.items()]
    assert (
        hanova("fit", tmp_path / "rows.csv", "--factors=a", *flags, "--model", tmp_path / "m")[0]
        == 0
    )
    summary = json.loads(hanova("show", "--model", tmp_path / "m", "--json")[1])
    shown = [line.split() for line in hanova("show", "--model", tmp_path / "m")[1].splitlines()]
    found = {words[0].lower(): words[-1] for words in shown if words}
    for part in ("dispersion", "overdispersion"):
        assert float(found[part]) == pytest.approx(summary[part], rel=1e-3)
    assert summary["overdispersion"] > 0.1


@pytest.mark.parametrize(("family", "usual"), [("poisson", 3), ("binomial", 0.02)])
def test_a_new_level_gets_about_the_mean_where_many_have_no_events(family, usual):
    rng = np.random.default_rng(0)
    rates = usual * rng.lognormal(0, 0.4, 300) * (rng.random(300) < 0.6)
    events = rng.poisson(5000 * rates)
    model = HanovaRegressor(family=family).fit(np.c_[:300], events / 5000, np.full(300, 5000))
    assert model.predict([[-1]])[0] == pytest.approx(rates.mean(), rel=0.15)


def test_an_empty_cell_gets_about_the_mean_where_many_have_no_events():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"a": np.arange(1200) // 30, "b": np.arange(1200) % 30})
    cells["rate"] = 20 * rng.lognormal(0, 0.3, 1200) * (rng.random(1200) < 0.5)
    seen = cells.sample(frac=0.8, random_state=rng)
    empty = cells.drop(seen.index)
    model = HanovaRegressor(family="poisson").fit(seen[["a", "b"]], rng.poisson(seen.rate))
    found = model.predict(empty[["a", "b"]])
    assert found.mean() == pytest.approx(cells.rate.mean(), rel=0.25)
    assert found.max() < cells.rate.max()


@pytest.mark.parametrize(("rates", "is_clear"), [((0.06, 0.0), False), ((1.0, 0.0), True)])
def test_a_few_repeated_rows_set_the_dispersion_only_if_they_beat_chance(memory, rates, is_clear):
    rows = dispersed.simulated(0, "negative-binomial", groups=300).drop_duplicates("a")
    sizes = [106, 46, 69, 163, 8, 269, 55, 316]
    counts = [round(106 * rates[0]), rates[1], 1, 1, 0, 2, 0, 5]
    twice = pd.DataFrame({"a": [*"wwxxyyzz"], "size": sizes, "count": counts})
    summary = memory.fit(pd.concat([rows.astype({"a": str}), twice]), **COUNTS, tol=1e-3).summary
    assert ((summary.noise_variance, summary.overdispersion) != (1, 0)) == is_clear
