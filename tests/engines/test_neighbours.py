"""The frames' operations on rows in order, beside pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hanova_spark.core.expr import column


def frame(place, rows):
    numbers = {name: name for name in rows if name != "key"}
    return place.table(rows).read({"key": "key"}, numbers).select(*rows)


@pytest.mark.parametrize(("on", "longest"), [(["key"], 300), ([], 5_000)])
def test_neighbours_are_those_of_merge_asof(place, on, longest):
    rng = np.random.default_rng(0)
    keys = rng.choice(list("abc"), 300, p=[0.9, 0.09, 0.01])
    known = pd.DataFrame({"key": keys, "at": np.sort(rng.choice(900, 300, False)) - 400.0})
    rows = pd.DataFrame({"key": rng.choice(list("abcd"), 400), "at": rng.integers(-450, 550, 400)})
    rows = rows.astype({"at": float}).sort_values("at").assign(place=range(400))
    asked = frame(place, pd.concat([rows, pd.DataFrame({"key": ["a"], "place": 400})]))
    found = asked.join_neighbours(frame(place, known).select(*on, "at"), on, "at", 300, longest)
    found = found.sorted("place").to_arrow().to_pandas()
    for side, way in [("before", "backward"), ("after", "forward")]:
        other = known.assign(wanted=known["at"])
        wanted = pd.merge_asof(
            rows, other, "at", by=on or None, direction=way, allow_exact_matches=side == "before"
        )
        assert_allclose(found[f"{side}_at"], [*wanted.wanted, np.nan])


def test_running_sums_keep_groups_of_any_size_apart(place):
    rows = pd.DataFrame({"key": list("abab"), "at": [2, 5, 1, 6], "x": [1e200, 1.0, 3e200, 2.0]})
    found = frame(place, rows).running_sums(["key"], "at", total=column("x")).sorted("at")
    assert_allclose(found.to_arrow()["total"], [3e200, 4e200, 1.0, 3.0])
