"""Saves a model of each family with its predictions. Run it under the release to be kept:

python -m tests.data.models.make_families FOLDER
"""

import sys
from pathlib import Path

import pandas as pd

from hanova_spark.model.questions.intervals import Interval
from hanova_spark.model.storage.store import ModelStore
from tests.helpers import Runner
from tests.peer_rows import FAMILIES, peer_rows

folder, rows, memory = Path(sys.argv[1]), peer_rows(), Runner("memory")
rows["trend"] = rows.gaussian + rows.a * rows.b / 9 + rows.x * rows.b / 3
others = {
    "tweedie": {"response": "poisson", "family": "tweedie", "tweedie_power": 1.3, "exposure": "n"},
    "trends": {"response": "trend", "ordered": "a", "slopes": "x:b"},
}
for family, options in (FAMILIES | others).items():
    model = memory.fit(rows.query("a < 9"), **options, covariates=["x"], offset="z", draws=3)
    ModelStore(str(folder / family)).save(model)
    new = pd.concat([rows[:12], rows.query("a >= 9")[:3]])
    scored = memory.score(model, new[["a", "b", "z", "x"]], interval=Interval(0.9))
    scored.to_csv(folder / f"{family}.csv", index=False)
