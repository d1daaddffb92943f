"""The fit of ordered factors and random slopes, by each solver and on each engine."""

import datetime as dt
import logging

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hanova_spark import HanovaError
from hanova_spark.core.expr import days
from hanova_spark.core.options import Options
from hanova_spark.engines.blocks import planning
from hanova_spark.engines.packed import packing
from hanova_spark.mixed import reml
from hanova_spark.model.fitting import checkpoints, training
from tests.helpers import Runner, delete_disk_copies, use_solver
from tests.kriging import drawn_rows, kriging_of
from tests.model.test_faults import Crash, at_iteration, crash

pytestmark = pytest.mark.filterwarnings("ignore::hanova_spark.HanovaWarning")

# The terms that the rows are drawn from, the factors' levels, and the options.
MODELS = {
    "a series": ("a chain(a)", [40], {"ordered": "a"}),
    "a chain on the cells": ("a chain(b) a:b a:chain(b)", [25, 9], {"ordered": "b"}),
    "all ordered": ("chain(a) a:b a:chain(b) chain(a):b", [12, 9], {"ordered": "a,b"}),
    "the largest ordered": ("b a:c chain(a):b", [16, 8, 3], {"ordered": "a"}),
    "two slopes": ("a b x:a z:b", [25, 5], {"slopes": "x:a,z:b"}),
    "a slope by cell": ("a x:a:b", [12, 4], {"slopes": "x:a:b", "covariates": "z"}),
    "both": ("a c x:a a:chain(b)", [16, 5, 3], {"slopes": "x:a", "ordered": "b"}),
}


def case(name, count=200, seed=0, varies=True):
    names, levels, options = MODELS[name]
    return drawn_rows(seed, names.split(), levels, count, varies), options


def assert_cells_are_kriged(model, rows, within):
    kriging, variances = kriging_of(model, rows)
    labels = model.summary.options.factors.labels
    keys = [rows[name].map("{:.0f}".format).replace("nan", "") for name in kriging.factors]
    sums = (
        rows.assign(y=kriging.predict(variances, rows)[0] * rows.w).groupby(keys)[["y", "w"]].sum()
    )
    found = model.tables["cells"].to_arrow().to_pandas().astype(dict.fromkeys(labels, str))
    assert_allclose(found.groupby(labels).estimate.sum(), sums.y / sums.w, atol=within)
    return kriging, variances


@pytest.mark.parametrize("solver", ["dense", "elimination", "general"])
@pytest.mark.parametrize("name", MODELS)
def test_the_variances_are_remls_and_the_cells_are_kriged(memory, monkeypatch, name, solver):
    rows, options = case(name, 120)
    if solver != "dense":
        use_solver(monkeypatch, solver)
        monkeypatch.setattr(reml, "MAX_ROUNDS", 3 if solver == "general" else 200)
    model = memory.fit(rows, **options, tol=1e-7, draws=0)
    kriging, variances = assert_cells_are_kriged(model, rows, 1e-3)
    if solver != "general":
        assert kriging.excess_deviance(variances) < (1e-4 if solver == "dense" else 0.5)


def test_a_missing_label_has_no_neighbours(memory):
    rows, options = case("a chain on the cells")
    rows["b"] = rows.b.where(rows.b != 16)
    assert_cells_are_kriged(memory.fit(rows, **options), rows, 1e-6)


@pytest.mark.parametrize("varies", [True, False])
def test_a_constant_response_is_predicted(memory, varies):
    rows, options = case("two slopes", varies=varies)
    assert_allclose(memory.predict(memory.fit(rows.assign(y=3.0), **options), rows), 3)


@pytest.mark.parametrize("block_cells", [10_000, 40], ids=["whole levels", "split levels"])
@pytest.mark.parametrize("slopes", ["x:a", "x:c"])
def test_an_eliminations_traces_are_near_those_of_dense_algebra(
    memory, monkeypatch, slopes, block_cells
):
    use_solver(monkeypatch, "elimination")
    monkeypatch.setattr(packing, "BLOCK_CELLS", block_cells)
    rows = drawn_rows(0, ["a", "a:chain(b)", "chain(b):c", slopes], [14, 7, 8], 900)
    rows = rows.drop_duplicates(["a", "b", "c"])
    rounds, measure = [], reml.factorised_moments

    def recording(model, *arguments):
        rounds.append((model, measure(model, *arguments), arguments[-1].scale))
        return rounds[-1][1]

    monkeypatch.setattr(reml, "factorised_moments", recording)
    fitted = memory.fit(rows, ordered="b", slopes=slopes, noise_variance=0.5, draws=0, tol=1e-4)
    model, moments, scale = rounds[-1]
    assert bool(model.solver.engine.packing.split_levels) == (block_cells == 40)

    kriging, _ = kriging_of(fitted, rows)
    kernels = [kriging.kernel(name, rows, rows) for name in kriging.names[:-1]]
    kernels.append(np.diag(scale.weight / rows.w))
    inverse = np.linalg.inv(np.tensordot(model.variances.flat, kernels, 1))
    weighted = inverse @ kriging.design(rows)
    P = inverse - weighted @ np.linalg.solve(kriging.design(rows).T @ weighted, weighted.T)
    products = P @ kernels
    information = np.einsum("aij,aji->a", products, products)
    gaps = moments.expected.flat - np.einsum("aii->a", products)
    assert (abs(gaps) < 0.5 * np.sqrt(2 * information)).all()
    assert_allclose(moments.information.diagonal()[:-2], information[:-2], rtol=0.5)


@pytest.mark.parametrize("levels", [[6, 300], [400, 300]], ids=["long chains", "thin chains"])
def test_chains_add_few_iterations_to_the_general_solver(memory, monkeypatch, caplog, levels):
    use_solver(monkeypatch, "general")
    monkeypatch.setattr(reml, "MAX_ROUNDS", 0)
    rows = drawn_rows(0, ["a", "a:chain(b)"], levels, 1_000)
    iterations = []
    for ordered in (None, "b"):
        caplog.clear()
        with caplog.at_level(logging.DEBUG, "hanova_spark"):
            memory.fit(rows.assign(w=50 * rows.w), method="reml", ordered=ordered, draws=0)
        iterations.append(sum(": iteration" in message for message in caplog.messages))
    assert iterations[1] < 2 * iterations[0]


def test_the_units_of_a_covariate_and_of_an_order_change_nothing(memory):
    rows, options = case("both")
    dates = pd.Timestamp("1999-12-01") + pd.to_timedelta(rows.b**2, "h")
    one, other = (
        memory.fit(each, **options).summary.reml.variances.flat
        for each in (rows, rows.assign(x=1.7e9 - 1e3 * rows.x, b=dates))
    )
    assert_allclose(other, one, atol=1e-5)


def test_labels_are_read_as_days_alike_everywhere(place):
    moments = {
        "2025-03": dt.datetime(2025, 3, 1),
        "202503": dt.datetime(2025, 3, 1),
        "99991231": dt.datetime(9999, 12, 31),
        "1969-12-31": dt.datetime(1969, 12, 31),
        "1500-03-01": dt.datetime(1500, 3, 1),
        "2025-03-30T02:30": dt.datetime(2025, 3, 30, 2, 30),
        "2025-03-30 23:59:01.25": dt.datetime(2025, 3, 30, 23, 59, 1, 250_000),
    }
    expected = {k: (v - dt.datetime(1970, 1, 1)) / dt.timedelta(1) for k, v in moments.items()}
    expected |= dict.fromkeys(["2025-02-30", "2025-13", "2025", "March", "3/1/2025", ""], np.nan)
    expected |= dict.fromkeys(["202513", "20250230", "120101", "2025031"], np.nan)
    frame = place.table(pd.DataFrame({"a": [*expected]})).read({"label": "a"}, {})
    found = frame.assign(days=days("label")).select("label", "days").to_arrow().to_pandas()
    assert_allclose(found.days, [expected[label] for label in found.label], rtol=1e-14)


@pytest.mark.parametrize("solver", ["elimination", "general"])
def test_a_resumed_fit_gives_the_same_model(memory, monkeypatch, tmp_path, solver):
    use_solver(monkeypatch, solver)
    rows, options = case("both")
    options = Options.parse(
        {"factors": "a,b,c", "response": "y", "tol": 1e-2, "draws": 2} | options
    )

    def fit(folder=None):
        saved = folder and checkpoints.Checkpoints(str(folder), None)
        return training.fit(memory.table(rows), options, saved)

    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(checkpoints, "WORK_BETWEEN_SAVES", 0)
        at_iteration(patch, 3, crash)
        fit(tmp_path)
    assert fit(tmp_path).summary == fit().summary


@pytest.mark.parametrize(
    ("name", "solver"), [("both", "elimination"), ("both", "general"), ("all ordered", "general")]
)
def test_blocks_that_hold_their_margins_and_lose_their_disks(spark, monkeypatch, name, solver):
    use_solver(monkeypatch, solver)
    monkeypatch.setattr(reml, "MAX_ROUNDS", int(solver == "elimination"))
    monkeypatch.setattr(planning, "driver_margins", lambda *_: 0)
    monkeypatch.setattr(packing, "BLOCK_CELLS", 80)
    rows, options = case(name, 300)
    rows["a"] *= rows.index % 3 > 0  # one level is too large for a block
    lost = []
    at_iteration(monkeypatch, 2, lambda: lost.extend(delete_disk_copies(spark)))
    model = Runner("blocks", spark).fit(rows, **options, draws=0, tol=1e-5)
    assert lost
    assert model.summary.reml.eliminated == (solver == "elimination")
    assert_cells_are_kriged(model, rows, 0.02)


@pytest.mark.parametrize("name", ["a series", "two slopes"])
def test_the_sql_engine_names_blocks(spark, name):
    rows, options = case(name)
    with pytest.raises(HanovaError, match=r"sql engine cannot fit .* --engine blocks"):
        Runner("sql", spark).fit(rows, **options)
