"""REML by eliminating the largest factor's levels, and each choice between that and other paths."""

import itertools
import logging

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from hanova_spark.core.cells import y
from hanova_spark.core.options import Options
from hanova_spark.engines.blocks import planning
from hanova_spark.engines.packed import packing
from hanova_spark.engines.packed.elimination import suitability
from hanova_spark.mixed import reml, trace_check
from hanova_spark.mixed.henderson import Henderson, Response
from hanova_spark.mixed.terms import ByComponent
from hanova_spark.model.fitting import checkpoints, training
from hanova_spark.model.questions.intervals import Interval
from tests import dense
from tests.helpers import ABC, Runner, delete_disk_copies, predict_here, use_solver
from tests.model.test_faults import Crash, at_iteration, crash

REML = {"method": "reml", "tol": 1e-6}
PAIRS = [*itertools.combinations(ABC, 1), *itertools.combinations(ABC, 2)]


def table(seed, levels=(40, 9, 6), rows=3_000, change=None, sd=(1, 0.5)):
    """Skewed levels and weights, with main effects and pairs."""
    rng = np.random.default_rng(seed)
    shares = [np.arange(1, count + 1) ** -0.5 for count in levels]
    codes = pd.DataFrame(
        {f: rng.choice(len(p), rows, p=p / p.sum()) for f, p in zip("abcd", shares, strict=False)}
    )
    codes = change(codes) if change else codes
    truth = np.zeros(rows)
    for order in (1, 2):
        for term in itertools.combinations(codes, order):
            groups = codes.groupby(list(term)).ngroup().to_numpy()
            truth += rng.normal(0, sd[order - 1], groups.max() + 1)[groups]
    w = rng.lognormal(0, 1, rows)
    return codes.assign(w=w, y=truth + rng.normal(size=rows) / np.sqrt(w), truth=truth)


def rare_events(seed):
    rows = table(seed, rows=6_000)
    events = np.random.default_rng(seed).binomial(5, expit(rows.truth / 2 - 5))
    return rows.drop(columns="w").assign(y=events, t=5)


def half_in_one_level(seed):
    def crowd(codes):
        return codes.assign(a=codes.a * (codes.index % 4 == 0))

    return table(seed, (30, 14, 12, 10), 8_000, crowd)


def fitted(runner, rows, caplog, **options):
    caplog.clear()
    with caplog.at_level(logging.DEBUG, "hanova_spark"):
        return runner.fit(rows, **REML | options)


def assert_agree(model, exact, rows, within):
    """The predictions differ by a share of their errors, and the errors by the draws' chance."""
    found, expected = (
        Runner("memory").score(each, rows.filter([*"abcdx"]), interval=Interval(0.9))
        for each in (model, exact)
    )
    assert not model.summary.unconverged
    gaps = (found.prediction - expected.prediction) / expected.std_error
    assert np.sqrt(np.mean(gaps**2)) < within
    assert np.mean(found.std_error / expected.std_error) == pytest.approx(1, abs=0.1)


def last_round(memory, monkeypatch, rows):
    rounds, measure = [], reml.factorised_moments

    def recording(model, *arguments):
        rounds.append((model, measure(model, *arguments), arguments[-1].scale))
        return rounds[-1][1]

    monkeypatch.setattr(reml, "factorised_moments", recording)
    memory.fit(rows, **REML, draws=0, noise_variance=1)
    return rounds[-1]


def dense_projection(rows, variances, scale):
    """The covariance that each variance multiplies, and P."""
    patterns = [*dense.sharing(rows, rows, [*PAIRS, ABC]), np.diag(scale.weight / rows.w)]
    inverse = np.linalg.inv(np.tensordot(variances.flat, patterns, 1))
    return patterns, inverse - np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()


@pytest.mark.parametrize("block_cells", [10_000, 60], ids=["whole levels", "split levels"])
def test_traces_and_information_are_near_those_of_dense_algebra(memory, monkeypatch, block_cells):
    use_solver(monkeypatch, "elimination")
    monkeypatch.setattr(packing, "BLOCK_CELLS", block_cells)
    rows = table(0, rows=1_200).drop_duplicates(ABC)
    model, moments, scale = last_round(memory, monkeypatch, rows)
    assert bool(model.solver.engine.packing.split_levels) == (block_cells == 60)

    patterns, P = dense_projection(rows, model.variances, scale)
    products = P @ patterns
    information = np.einsum("aij,bji->ab", products, products)
    deviations = np.sqrt(2 * information.diagonal())  # of the sums that REML matches to the traces
    traces = np.einsum("aii->a", products)
    assert (abs(moments.expected.flat - traces) < 0.5 * deviations).all()
    # That of the cell and the noise is only rough, since it does no more than steer the search.
    assert_allclose(moments.information.diagonal()[:-2], information.diagonal()[:-2], rtol=0.5)


CHOICES = {
    "crossed": (table, {}, "which are few", False),
    "rare events": (rare_events, {"family": "binomial", "trials": "t"}, "which are few", False),
    "covariates": (
        lambda seed: table(seed).assign(x=lambda rows: rows.truth + rows.a % 7),
        {"covariates": "x"},
        "which are few",
        False,
    ),
    "a fixed factor": (table, {"fixed": "b"}, "which are few", False),
    "a fixed lead": (table, {"fixed": "a,c"}, "which are few", False),
    "one level with half the cells": (half_in_one_level, {}, "which are few", None),
    "nested": (
        lambda seed: table(seed, (90, 9, 6), change=lambda codes: codes.assign(b=codes.a % 9)),
        {"max_order": 1},
        "tied to the others",
        True,
    ),
    "thin levels": (lambda seed: table(seed, (150, 8, 4), 600), {}, "which are few", True),
    "faded": (table, {"half_life": 3}, "which are few", True),
    "no counterpart": (table, {"terms": "a,b,a:c"}, "general, because a term", True),
}


@pytest.mark.integration
@pytest.mark.parametrize("name", CHOICES)
def test_each_shape_takes_its_path_to_the_exact_answer(memory, monkeypatch, caplog, name):
    make, options, reason, simulates = CHOICES[name]
    rows = make(1)
    exact = memory.fit(rows, **REML | options)
    use_solver(monkeypatch, "elimination")
    monkeypatch.setattr(packing, "BLOCK_CELLS", 1_000)
    model = fitted(memory, rows, caplog, **options)
    assert reason in caplog.text
    assert simulates in (None, bool(model.summary.reml.simulations))
    assert_agree(model, exact, rows, 0.15)


@pytest.mark.parametrize(
    ("limits", "options", "reason"),
    [
        ({"MOST_SHARED": 60}, {}, "elimination, because .* overlap little"),
        ({"MOST_SHARED": 5}, {"terms": "a,b,c,b:c"}, "general, because .* too many"),
        ({"MOST_SLOTS": 15}, {}, "general, because .* 16 unknowns"),
        ({"NUMBERS": 1, "FEW": 0}, {}, "general, because .* 16 unknowns"),
    ],
)
def test_each_limit_changes_the_path_and_not_the_answer(
    memory, monkeypatch, caplog, limits, options, reason
):
    rows = table(2)
    use_solver(monkeypatch, "elimination")
    model = memory.fit(rows, **REML | options)
    assert not model.summary.reml.simulations
    for name, value in limits.items():
        monkeypatch.setattr(suitability, name, value)
    other = fitted(memory, rows, caplog, **options)
    assert pd.Series(caplog.messages).str.contains(reason).any()
    assert_agree(other, model, rows, 0.1)


def test_a_search_that_does_not_settle_turns_to_simulation(memory, monkeypatch, caplog):
    rows = table(3)
    exact = memory.fit(rows, **REML)
    use_solver(monkeypatch, "elimination")
    monkeypatch.setattr(trace_check, "MOST_ROUNDS", 1)
    model = fitted(memory, rows, caplog)
    assert "do not settle" in caplog.text
    assert model.summary.reml.simulations
    assert_agree(model, exact, rows, 0.1)


@pytest.mark.parametrize("most_shared", [3_000, 60], ids=["dense", "rough"])
def test_elimination_halves_the_passes(memory, monkeypatch, caplog, most_shared):
    rows, passes = table(4, (60, 10, 8, 6), 8_000), []
    monkeypatch.setattr(suitability, "MOST_SHARED", most_shared)
    for solver in ("elimination", "general"):
        use_solver(monkeypatch, solver)
        fitted(memory, rows, caplog, draws=8)
        passes.append(sum(", pass" in message for message in caplog.messages))
    assert passes[0] < passes[1] / 2


def test_a_rough_solve_still_gives_the_scores_of_a_term_with_no_variance(memory, monkeypatch):
    use_solver(monkeypatch, "elimination")
    rows = table(5, rows=1_200, sd=(0, 20)).drop_duplicates(ABC)
    model, _, scale = last_round(memory, monkeypatch, rows)
    variances = ByComponent.of(model.variances.flat * [1, 0, *[1] * 6])
    model = Henderson(model.solver, model.n, variances)
    response = Response(model.no_effects(1), y)
    scores = model.scores(response, model.solve(response, model.no_effects(1), "rough", 0.5))
    _, (found,) = model.solver.engine.run(totals=[model.Z.term_sums(scores.margins**2)])

    patterns, P = dense_projection(rows, variances, scale)
    assert found[2] == pytest.approx(rows.y @ P @ patterns[1] @ (P @ rows.y), rel=0.2)


@pytest.mark.parametrize("solver", ["elimination", "general"])
@pytest.mark.parametrize(("noise", "fixed"), [(1e-4, None), (1e-2, "a"), (1e-2, "b")])
def test_errors_are_honest_with_almost_no_noise(memory, monkeypatch, solver, noise, fixed):
    use_solver(monkeypatch, solver)
    rows = table(8, rows=20_000)
    rows["y"] = rows.truth + noise * (rows.y - rows.truth)
    model = memory.fit(rows, **REML, fixed=fixed, draws=16)
    cells = rows.drop_duplicates(ABC, ignore_index=True)
    found = memory.score(model, cells[ABC], interval=Interval(0.9))
    assert not model.summary.unconverged
    assert np.std((found.prediction - cells.truth) / found.std_error) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("iteration", [1, 4, 9])
def test_a_resumed_fit_makes_its_factor_again(memory, monkeypatch, tmp_path, iteration):
    use_solver(monkeypatch, "elimination")
    rows = rare_events(6)
    given = {"factors": ABC, "response": "y", "family": "binomial", "trials": "t", "draws": 2}

    def fit(folder=None):
        saved = folder and checkpoints.Checkpoints(str(folder), None)
        return training.fit(memory.table(rows), Options.parse(given), saved)

    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(checkpoints, "WORK_BETWEEN_SAVES", 0)
        at_iteration(patch, iteration, crash)
        fit(tmp_path)
    assert fit(tmp_path).summary == fit().summary


def test_blocks_agree_with_memory_though_they_split_a_level_and_lose_their_disks(
    spark, memory, monkeypatch
):
    use_solver(monkeypatch, "elimination")
    rows, options = half_in_one_level(7), REML | {"draws": 4, "max_order": 1}
    whole = memory.fit(rows, **options)
    monkeypatch.setattr(planning, "driver_margins", lambda *_: 0)
    monkeypatch.setattr(planning, "ONE_TASK_CELLS", 1_000)
    lost = []
    at_iteration(monkeypatch, 2, lambda: lost.extend(delete_disk_copies(spark)))
    model = Runner("blocks", spark).fit(rows, **options)
    assert lost
    assert model.summary.reml.eliminated
    assert_agree(model, whole, rows, 0.01)
    *variances, noise = (each.variance for each in model.summary.components)
    cells, terms = dense.cells_of(rows, [*"abcd"]), [*"abcd", "abcd"]
    expected, _ = dense.kriging(cells, cells[:50], terms, variances, noise)
    assert_allclose(predict_here(model, cells[:50].filter([*"abcd"])), expected, atol=1e-4)
