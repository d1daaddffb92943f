"""Pickles fitted estimators with their predictions. Run it under the release to be kept:

python make.py FOLDER
"""

import gzip
import pickle
import sys
from pathlib import Path

import pandas as pd

from hanova_spark.sklearn import HanovaEncoder, HanovaRegressor

example, folder = Path(__file__).parents[1] / "example", Path(sys.argv[1])
rows, new = pd.read_csv(example / "rows.csv"), pd.read_csv(example / "expected.csv")[::9]
X, new = rows[["a", "b", "c"]], new[["a", "b", "c"]]
fitted = {
    "hanova": HanovaRegressor().fit(X, rows.y),
    "reml": HanovaRegressor(method="reml", draws=4).fit(X, rows.y),
    "encoder": HanovaEncoder(num_folds=3).fit(X, rows.y),
}
answers = new.assign(
    hanova=fitted["hanova"].predict(new),
    reml=fitted["reml"].predict(new),
    upper=fitted["reml"].predict_interval(new).upper,
    encoder=fitted["encoder"].transform(new)[:, 0],
)
folder.mkdir()
answers.to_csv(folder / "answers.csv", index=False)
for name, estimator in fitted.items():
    (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(estimator), mtime=0))
