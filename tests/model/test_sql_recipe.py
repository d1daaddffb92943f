"""The manual's SQL, run by DuckDB on saved models, gives what ``hanova predict`` gives."""

import json
from itertools import product

import duckdb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from tests.test_docs import blocks

LEVELS = {"a": 12, "b": 6, "c": 4}
MODELS = {
    "default": "--response y",
    "default-order-3": "--response y --max-order 3",
    "default-offset": "--response y --offset o",
    "reml": "--response y --method reml",
    "fixed-survey": "--response count --family poisson --fixed a --survey-weight n",
    "reml-numbers": "--response y --covariates x,z --offset o",
    "binomial": "--response yes --family binomial --trials n",
    "binomial-order-3": "--response yes --family binomial --trials n --max-order 3",
    "binomial-numbers": "--response yes --family binomial --trials n --covariates x --offset o",
    "poisson": "--response count --family poisson --exposure n",
    "poisson-terms": "--response count --family poisson --exposure n --terms b:c,c,a,a:b",
    "poisson-numbers": "--response count --family poisson --exposure n --covariates x --offset o",
    "tweedie-numbers": "--response count --family tweedie --exposure n --covariates x --offset o",
    "gamma": "--response n --family gamma",
}


def every_cell(random, new_levels=0):
    """The first level of each factor is the missing one, whose label is empty but not null."""
    codes = np.array([*product(*(range(count + new_levels) for count in LEVELS.values()))])
    labels = {
        name: [f"{name}{code}" if code else "" for code in column]
        for name, column in zip(LEVELS, codes.T, strict=True)
    }
    return with_numbers(pd.DataFrame(labels), random)


def with_numbers(rows, random):
    x, z, o = random.normal(size=(3, len(rows)))
    return rows.assign(x=x + 2, z=z, o=0.3 * o)


def training_rows(random):
    """Half of the cells, with an effect of every term, so that no variance is 0."""
    cells = every_cell(random).sample(frac=0.5, random_state=random)
    rows = with_numbers(pd.concat([cells] * 3, ignore_index=True), random)
    link = -2 + 0.3 * rows.x + rows.o
    for term in ("a", "b", "c", "ab", "ac", "bc", "abc"):
        margin = rows.groupby(list(term)).ngroup()
        link += random.normal(scale=0.5, size=margin.max() + 1)[margin]
    n = random.integers(5, 40, len(rows))
    return rows.assign(
        n=n,
        y=link + random.normal(scale=0.5, size=len(rows)),
        yes=random.binomial(n, expit(link)),
        count=random.poisson(n * np.exp(link)),
    )


def known_part(rows, summary):
    known = rows["o"] if summary["options"]["offset"] else 0.0
    slopes = (summary.get("reml") or {}).get("slopes")
    for j, name in enumerate(summary["options"]["covariates"] or ()):
        known = known + slopes["slopes"][j] * (rows[name] - slopes["centres"][j])
    return known


@pytest.mark.integration
@pytest.mark.parametrize("flags", MODELS.values(), ids=MODELS)
def test_the_recipe_gives_what_predict_gives(hanova, tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    training_rows(random).to_parquet("train.parquet")
    rows = every_cell(random, new_levels=1).rename_axis("id").reset_index()
    rows.to_parquet("rows.parquet")

    # The recipe must pick the latest version.
    assert hanova("fit", "train.parquet", "--factors=a", "--response=x", "--model=model")[0] == 0
    assert (
        hanova("fit", "train.parquet", "--factors=c,a,b", *flags.split(), "--model=model")[0] == 0
    )
    assert hanova("predict", "rows.parquet", "--model=model", "--output=scored.parquet")[0] == 0
    summary = json.loads(hanova("show", "--model=model", "--json")[1])
    expected = pd.read_parquet("scored.parquet").sort_values("id")
    is_new_level = expected["a"] == f"a{LEVELS['a']}"
    is_seen = expected["cell_weight"] > 0
    assert is_seen.any() and is_new_level.any() and (~is_seen & ~is_new_level).any()

    (recipe,) = (code for language, code in blocks("docs/model-format.md") if language == "sql")
    new_rows = rows.rename(columns=summary["factor_columns"])
    with duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False}) as database:
        database.register("new_rows", new_rows.assign(known=known_part(rows, summary)))
        found = database.execute(recipe).df().sort_values("id")
    assert found["id"].tolist() == rows["id"].tolist()
    rtol = 1e-3 if "binomial" in flags else 1e-9  # the recipe has a quadrature of its own
    assert_allclose(found["prediction"], expected["prediction"], rtol=rtol, atol=1e-12)
