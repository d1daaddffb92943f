"""Rates and counts."""

import logging
from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, logit
from sklearn.metrics import log_loss, mean_poisson_deviance

from benchmarks import dispersed, rate_coverage
from hanova_spark import HanovaError
from hanova_spark.core.expr import column
from hanova_spark.core.options import Options
from hanova_spark.engines.blocks import planning
from hanova_spark.families.binomial import Binomial
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.mixed.reml import Search
from hanova_spark.model.fitting import checkpoints, training
from hanova_spark.model.fitting.checkpoints import Checkpoints
from hanova_spark.model.fitting.updating import Batch, update, with_batch
from hanova_spark.model.questions.evaluation import evaluate
from hanova_spark.model.questions.intervals import Interval
from tests.helpers import Runner, delete_disk_copies, predict_here, quick
from tests.peer_rows import (
    AB,
    FAMILIES,
    RATES,
    assert_slopes_are_glmmtmbs,
    fitted,
    peer_answers,
    peer_rows,
)

ROWS = peer_rows()
NEW = pd.concat([ROWS[:40], ROWS[:3].assign(a=99), ROWS[:3].assign(a=98, b=99)], ignore_index=True)
FEW = ROWS[(ROWS.a < 6) & (ROWS.b < 4)]


@given(st.floats(-20, 20), st.floats(0, 1), st.sampled_from([1, 3, 4, 25, 100]))
def test_the_logistic_is_averaged_as_by_integration(m, share, most):
    variance, family = share * most, Binomial().up_to(most)
    point = LocalFrame({"m": np.array([m]), "v": np.array([variance])}, 1)
    found = [point.values(each)[0] for each in family.averaged(column("m"), column("v"))]

    def mean(f):
        z = np.linspace(-12, 12, 2001)
        return integrate.simpson(f(m + variance**0.5 * z) * stats.norm.pdf(z), x=z)

    assert_allclose(found, [mean(expit), mean(lambda x: expit(x) * expit(-x))], rtol=2e-3)


@pytest.mark.parametrize("covariates", ["", "z", "zx"])
@pytest.mark.parametrize("family", RATES)
def test_a_small_table_agrees_with_glmmtmb(family, covariates):
    """glmmTMB expands about the mode of the effects, and we about their mean. That matters most
    for the cells' variance, since a cell has few events."""
    model, peer = fitted(family, covariates, dispersion=1), peer_answers(family, covariates)
    found = {each.name: each.variance for each in model.summary.components}
    assert_allclose([found["a"], found["b"]], peer[["variance a", "variance b"]], rtol=0.04)
    assert found["a:b"] == pytest.approx(peer["variance a:b"], rel=0.1)
    effects = {
        f"effect {r['factor_0']}": r["effect"]
        for r in model.effects(model.summary.fitted_terms[0]).records()
    }
    assert_allclose([*effects.values()], peer[[*effects]], atol=0.06)
    assert list(model.summary.coefficients) == list(covariates)
    assert_slopes_are_glmmtmbs(model.summary, peer)


@pytest.mark.parametrize("covariates", ["", "zx"])
@pytest.mark.parametrize("family", RATES)
def test_estimates_add_up_in_the_data(family, covariates):
    rates = predict_here(fitted(family, covariates, dispersion=1), ROWS)
    assert rates @ ROWS.n == pytest.approx(ROWS[family].sum(), rel=1e-5)


def test_a_variance_is_found_from_five_binary_rows_a_level():
    assert rate_coverage.variance_from_five_rows(0) == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("family", RATES)
def test_a_new_level_gets_the_mean_over_its_unknown_effects(family):
    summary = fitted(family).summary
    deviation = sum(each.variance for each in summary.components) ** 0.5
    inverse = expit if family == "binomial" else np.exp
    expected = stats.norm(summary.reml.intercept, deviation).expect(inverse, lb=-30, ub=30)
    assert predict_here(fitted(family), NEW)[-1] == pytest.approx(expected, rel=1e-5)


def test_every_way_to_write_the_same_trials_gives_the_same_model(memory):
    failures = FEW.n - FEW.binomial
    both = pd.concat(
        [FEW.assign(y=1, f=FEW.binomial), FEW.assign(y=0, f=failures)], ignore_index=True
    )
    by_cell = FEW.groupby(AB, as_index=False)[["binomial", "n"]].sum()
    expected = predict_here(memory.fit(both.loc[both.index.repeat(both.f)], family="binomial"), NEW)
    for rows, options in [
        (both, {"frequency": "f"}),
        (both, {"weight": "f"}),
        (by_cell, {"response": "binomial", "trials": "n"}),
        (FEW, {"response": "binomial", "trials": "n", "dispersion": 1}),
        (FEW.assign(y=FEW.binomial / FEW.n), {"weight": "n", "dispersion": 1}),
    ]:
        model = memory.fit(rows, family="binomial", **options)
        assert model.summary.noise_variance == 1
        assert_allclose(predict_here(model, NEW), expected, rtol=1e-6)


@pytest.mark.parametrize("covariates", [None, ["x"]])
@pytest.mark.parametrize("family", RATES)
def test_overdispersion_is_found_and_can_be_fixed(memory, family, covariates):
    """Events and trials that come in threes have three times the variance."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.integers(0, 50, 4000), "x": rng.normal(size=4000), "n": 60})
    link = rng.normal(-1, 0.5, 50)[rows.a] + 0.5 * rows.x * bool(covariates)
    events = (
        rng.binomial(20, expit(link)) if family == "binomial" else rng.poisson(20 * np.exp(link))
    )
    options = FAMILIES[family] | {"response": "y", "covariates": covariates, "tol": 1e-6}
    found = memory.fit(rows.assign(y=3 * events), **options).summary.to_json()
    assert (found["family"], found["dispersion"]) == (family, pytest.approx(3, rel=0.07))
    assert memory.fit(rows.assign(y=events), **options, dispersion=2).summary.noise_variance == 2


@pytest.fixture
def one_short_round(monkeypatch):
    """Every kind of pass is made, but few of each, since a pass on Spark takes a second."""
    monkeypatch.setattr("hanova_spark.mixed.reml.MOST_FIRST_SOLVES", 0)
    monkeypatch.setattr("hanova_spark.mixed.reml.MOST_SOLVES", 1)
    return {"max_iter": 1, "draws": 0}


@pytest.mark.parametrize("engine", ["memory", quick("blocks"), "sql"], indirect=True)
def test_every_engine_gives_the_same_model(engine, one_short_round, monkeypatch):
    monkeypatch.setattr("hanova_spark.mixed.irls.SATURATED", 0.8)  # so that some rows are
    options = (
        FAMILIES["binomial"] | one_short_round | {"covariates": "x", "offset": "z", "draws": 2}
    )
    models = engine.fit(FEW, **options), Runner("memory").fit(FEW[::-1], **options)
    found = [Runner("memory").score(model, NEW, interval=Interval(0.9)) for model in models]
    pd.testing.assert_frame_equal(*found, rtol=1e-7)


@pytest.mark.parametrize("engine", ["blocks", "sql"], indirect=True)
def test_every_engine_allows_for_the_same_overdispersion(engine, one_short_round):
    rows = dispersed.simulated(0, "negative-binomial", groups=30)
    options = one_short_round | {"response": "count", "family": "poisson", "exposure": "size"}
    found, expected = engine.fit(rows, **options), Runner("memory").fit(rows[::-1], **options)
    assert found.summary.overdispersion == pytest.approx(expected.summary.overdispersion)
    assert found.summary.overdispersion > 0.1
    new = pd.DataFrame({"a": range(31)})
    assert_allclose(predict_here(found, new), predict_here(expected, new), rtol=1e-7)


@pytest.mark.parametrize("family", RATES)
def test_ratios_multiply_up_and_intervals_stay_in_range(place, family):
    model = fitted(family, "zx", draws=3)
    found = place.score(model, NEW, explain="", interval=Interval(0.9))
    link, inverse = (logit, expit) if family == "binomial" else (np.log, np.exp)
    ratios = found[["effect_z", "effect_x", "effect_a", "effect_b", "effect_a:b", "cell_effect"]]
    assert_allclose(inverse(link(found.estimate_0) + np.log(ratios).sum(axis=1)), found.prediction)
    assert_allclose(found.prediction, predict_here(model, NEW))
    assert_allclose(ratios.iloc[-1, 2:], 1)
    assert (found.lower > 0).all() and found.prediction.between(found.lower, found.upper).all()
    assert family == "poisson" or (found.upper < 1).all()


def test_evaluate_gives_the_losses_of_scikit_learn(place):
    rates = predict_here(fitted("poisson"), NEW)
    found = evaluate(fitted("poisson"), place.table(NEW))
    overall = NEW.n * ROWS.poisson.sum() / ROWS.n.sum()
    assert found["deviance"] == pytest.approx(mean_poisson_deviance(NEW.poisson, NEW.n * rates))
    assert found["baselines"]["grand_mean"]["deviance"] == pytest.approx(
        mean_poisson_deviance(NEW.poisson, overall)
    )
    assert found["levels"][-1]["deviance"] == pytest.approx(found["deviance"])
    unseen = found["by_cell_data"][0]
    assert (unseen["cell_data"], unseen["rows"]) == ("none", 6)
    assert unseen["predicted_over_observed"] == pytest.approx(
        rates[-6:] @ NEW.n[-6:] / NEW.poisson[-6:].sum()
    )
    assert sum(group["observed"] for group in found["calibration"]) == pytest.approx(
        NEW.poisson.sum()
    )

    chances, weights = (
        np.tile(predict_here(fitted("binomial"), NEW), 2),
        [*NEW.binomial, *NEW.n - NEW.binomial],
    )
    expected = log_loss(np.repeat([1, 0], len(NEW)), chances, sample_weight=weights)
    assert evaluate(fitted("binomial"), place.table(NEW))["log_loss"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        ("binomial", {"binomial": 13}, "'binomial' has 2 bad values, such as 13.*trials in 'n'"),
        ("binomial", {"binomial": 0.5}, "such as 0.5.*whole number of successes"),
        ("binomial", {"n": -1, "binomial": 0}, "'n' has 2 bad values, such as -1"),
        ("poisson", {"poisson": -3}, "'poisson' has 2 bad values, such as -3.*0 or more"),
        ("poisson", {"poisson": 2, "n": 0}, "'n' has 2 bad values, such as 0.*needs an exposure"),
        ("poisson", {"poisson": 2, "n": np.nan}, "'n' has 2 bad values, such as an empty value"),
    ],
)
def test_bad_rows_are_named(place, family, change, message):
    with pytest.raises(HanovaError, match=message):
        place.fit(pd.concat([FEW, FEW[:2].assign(**change)]), **FAMILIES[family])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomial"}, "0 or 1, unless --trials"),
        ({"family": "binomial", "weight": "n"}, "a share from 0 to 1"),
        ({"family": "poisson", "method": "hanova"}, "--family poisson implies the mixed model"),
        ({"covariates": "x", "method": "hanova"}, "--covariates implies the mixed model"),
        ({"family": "poisson", "lambdas": [1]}, "which --family poisson implies"),
        ({"family": "poisson", "trials": "n"}, "--trials needs --family binomial"),
        ({"exposure": "n"}, "--exposure needs --family poisson"),
        ({"dispersion": 2}, "for rates, counts and amounts"),
        ({"family": "poisson", "noise_variance": 2}, "--dispersion scales"),
        ({"family": "poisson", "unit": "z"}, "give --terms as 'a,b,a:b,z'"),
        ({"family": "poisson", "response": "nothing"}, "no event at all"),
        ({"family": "binomial", "response": "all"}, "a success in every trial"),
    ],
)
def test_what_cannot_be_fitted_is_explained(memory, options, message):
    with pytest.raises(HanovaError, match=message):
        memory.fit(FEW.assign(y=FEW.poisson, nothing=0, all=1), **options)


def test_a_row_with_no_trials_is_left_out_and_counted(place, caplog):
    empty = FEW[:3].assign(binomial=0, n=[0, 0, np.nan])
    model = place.fit(pd.concat([FEW, empty]), **FAMILIES["binomial"])
    assert (model.summary.rows, model.summary.rows_zero_weight) == (len(FEW), 3)
    assert "Left out 3 rows with no trials" in caplog.text
    assert_allclose(
        predict_here(model, NEW),
        predict_here(Runner("memory").fit(FEW, **FAMILIES["binomial"]), NEW),
    )


@pytest.mark.parametrize("family", RATES)
@pytest.mark.parametrize(
    ("events", "trials"),
    [
        ([1, *[0] * 99], [10_000] * 100),
        ([1], [10**6]),
        ([0, 50, 20, 30, 10], [50] * 5),
        ([0, 0, 0, 1000, 1000], [1000] * 5),
        ([10**9, 2 * 10**9, 0], [10**12, 10**12, 3]),
    ],
)
def test_extreme_tables_get_finite_estimates_that_add_up(memory, family, events, trials):
    rows = pd.DataFrame({"a": range(len(events)), family: events, "n": trials})
    model = memory.fit(rows, **FAMILIES[family], tol=1e-6)
    rates = predict_here(model, pd.DataFrame({"a": range(len(events) + 1)}))
    assert not model.summary.unconverged
    assert (rates > 0).all() and (rates < (1 if family == "binomial" else np.inf)).all()
    assert rates[:-1] @ rows.n == pytest.approx(sum(events), rel=1e-3)


@pytest.mark.parametrize("more", [{}, {"covariates": ["z"]}, {"offset": "z"}])
@pytest.mark.parametrize("family", RATES)
def test_an_update_equals_a_refit(memory, family, more):
    old = memory.fit(FEW[:60], **FAMILIES[family], **more)
    updated = update(old, memory.table(FEW[60:]), Batch("new"), old.summary.options)
    refitted = memory.fit(FEW, **FAMILIES[family], **more)
    assert_allclose(predict_here(updated, NEW), predict_here(refitted, NEW), rtol=1e-6)


def test_old_counts_fade(memory):
    rows = pd.DataFrame({"a": [1, 2], "poisson": [40_000, 8_000], "n": 1_000})
    old = with_batch(
        memory.fit(rows, **FAMILIES["poisson"], half_life=1), Batch("old", date(2025, 1, 1))
    )
    new = memory.table(rows.assign(poisson=[10_000, 8_000]))
    options = old.summary.options.changed(dispersion=1, tol=1e-6)
    faded = update(old, new, Batch("new", date(2025, 1, 3)), options)
    assert_allclose(predict_here(faded, rows), [(40 / 4 + 10) / 1.25, 8], rtol=1e-3)


class Crash(Exception):
    pass


def test_a_fit_resumes_from_its_checkpoint(engine, one_short_round, tmp_path, monkeypatch, caplog):
    given = FAMILIES["poisson"] | one_short_round | {"factors": "a", "offset": "x"}
    whole = training.fit(Runner("memory").table(FEW), Options.parse(given))
    options, table = Options.parse(given | {"engine": engine.name}), engine.table(FEW)

    def save_and_crash(*_):
        engines[0]._save()
        raise Crash

    engines, attach = [], Checkpoints.attach
    monkeypatch.setattr(checkpoints, "WORK_BETWEEN_SAVES", 1e9)
    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(Checkpoints, "attach", lambda *a: engines.append(attach(*a)) or engines[-1])
        patch.setattr(Search, "_notes", save_and_crash)
        training.fit(table, options, Checkpoints(str(tmp_path), engine.spark))
    with caplog.at_level(logging.INFO):
        resumed = training.fit(table, options, Checkpoints(str(tmp_path), engine.spark))
    assert "Resuming" in caplog.text
    assert_allclose(predict_here(resumed, NEW), predict_here(whole, NEW), rtol=1e-8)


def test_blocks_make_a_lost_working_response_again(spark, one_short_round, monkeypatch):
    monkeypatch.setattr("hanova_spark.mixed.dense.DENSE_COLUMNS", 0)
    monkeypatch.setattr(planning, "driver_margins", lambda *_: 0)
    options, lost = FAMILIES["binomial"] | one_short_round, []
    whole, notes = Runner("memory").fit(FEW, **options), Search._notes
    monkeypatch.setattr(
        Search, "_notes", lambda *a: lost.extend(delete_disk_copies(spark)) or notes(*a)
    )
    found = Runner("blocks", spark).fit(FEW, **options)
    assert lost
    assert_allclose(predict_here(found, NEW), predict_here(whole, NEW), rtol=1e-7)
