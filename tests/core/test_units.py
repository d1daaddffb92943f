import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hanova_spark import HanovaError
from tests import dense
from tests.helpers import grid, predict_here

AB = ["a", "b"]


def ratings(seed=0, units=40):
    rng = np.random.default_rng(seed)
    table = grid((3, 3)).sample(units, replace=True, random_state=seed, ignore_index=True)
    table["id"] = np.arange(units)
    table["truth"] = 2.0 * table.a.str[1].astype(int) + rng.normal(0, 1.5, units)
    rows = table.loc[table.index.repeat(rng.integers(1, 9, units))]
    return rows.assign(y=rows.truth + rng.normal(0, 2, len(rows))).drop(columns="truth")


def by_the_paper(rows, own_variance=None):
    """The preprocessing algorithm, with λ = 1 and λ_cell = 2."""
    units = rows.groupby([*AB, "id"]).y.agg(y="mean", n="size", spread="var").reset_index()
    rating = ((units.n - 1) * units.spread).sum() / (units.n - 1).sum()
    units["noise"] = (rating if own_variance is None else units.id.map(own_variance)) / units.n
    spread = noise = df = 0
    for _, cell in units.groupby(AB):
        spread += ((cell.y - cell.y.mean()) ** 2).sum()
        noise, df = noise + (1 - 1 / len(cell)) * cell.noise.sum(), df + len(cell) - 1
    between = max(0, (spread - noise) / df)
    cells = dense.cells_of(units.assign(w=1 / (between + units.noise)), AB)
    units["cell"] = dense.predict(cells, units, AB, [1], 2)
    precision = 1 / units.noise + 1 / between
    units["estimate"] = (units.y / units.noise + units.cell / between) / precision
    return units, between, rating


OPTIONS = {"unit": "id", "lambdas": [1], "cell_lambda": 2}


def test_units_follow_the_papers_algorithm(engine):
    rows = ratings()
    units, between, rating = by_the_paper(rows)
    model = engine.fit(rows, **OPTIONS, tol=1e-8)
    summary = model.summary
    assert (summary.unit_variance, summary.rating_variance) == pytest.approx((between, rating))
    assert (summary.noise_variance, summary.units) == (1, 40)
    known_then_new = pd.concat([units, units.assign(id=-1)])[[*AB, "id"]]
    assert_allclose(
        engine.predict(model, known_then_new), [*units.estimate, *units.cell], atol=1e-6
    )


def test_one_row_for_each_unit(memory):
    units, _, rating = by_the_paper(ratings())
    for source in ({"variance": "spread"}, {"rating_variance": rating}):
        model = memory.fit(units, weight="n", **OPTIONS, **source)
        assert_allclose(predict_here(model, units[[*AB, "id"]]), units.estimate)
    assert_allclose(predict_here(model, units[AB]), units.cell)


def test_a_rating_variance_that_differs_by_unit(place):
    rows, own = ratings(), {unit: 1.0 + unit % 5 for unit in range(40)}
    units, _, _ = by_the_paper(rows, own)
    model = place.fit(rows.assign(v=rows.id.map(own)), **OPTIONS, rating_variance_column="v")
    assert_allclose(predict_here(model, units[[*AB, "id"]]), units.estimate)


def test_a_unit_in_two_cells_is_named(place):
    rows = ratings()
    stray = rows[rows.id == 7].head(1).assign(b="elsewhere")
    with pytest.raises(
        HanovaError, match=r"unit '7' of column 'id' appears in two cells.*elsewhere"
    ):
        place.fit(pd.concat([rows, stray]), **OPTIONS)


def test_variances_that_cannot_be_estimated_say_how_to_give_them(memory):
    rows = ratings()
    with pytest.raises(HanovaError, match=r"rating variance cannot.*--rating-variance"):
        memory.fit(rows.drop_duplicates("id"), **OPTIONS)
    lone = rows[rows.id.isin(rows.drop_duplicates(AB).id)]
    with pytest.raises(HanovaError, match=r"unit variance cannot.*--unit-variance"):
        memory.fit(lone, **OPTIONS)
    assert memory.fit(lone, **OPTIONS, unit_variance=0.5).summary.unit_variance == 0.5
    with pytest.raises(HanovaError, match="'id' is empty in"):
        memory.fit(rows.assign(id=rows.id.where(rows.id > 0)), **OPTIONS)
