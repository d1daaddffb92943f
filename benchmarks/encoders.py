"""HanovaEncoder beside the target encoders of scikit-learn and Spark, under one downstream model.

The peers encode one column at a time, so each is tried on three sets of columns.
"""

from __future__ import annotations

from itertools import combinations

import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import KFold
from sklearn.preprocessing import TargetEncoder

from benchmarks.harness import record, start_spark
from benchmarks.mixed import rmse
from benchmarks.public_tables import PublicTable, public_tables
from hanova_spark.sklearn import HanovaEncoder


def downstream(table: PublicTable, train, test) -> float:
    model = HistGradientBoostingRegressor(max_depth=3, random_state=0)
    return rmse(table, model.fit(train, table.train[table.response]).predict(test))


def best(table: PublicTable, train: pd.DataFrame, test: pd.DataFrame) -> dict[str, float]:
    """The columns are the factors, then their pairs, then the cell."""
    chosen = {"cell": [-1], "factors": range(len(table.factors)), "all": range(train.shape[1])}
    return {
        k: downstream(table, train.iloc[:, own], test.iloc[:, own]) for k, own in chosen.items()
    }


def by_scikit_learn(table: PublicTable, codes: pd.DataFrame) -> dict[str, float]:
    folds = KFold(5, shuffle=True, random_state=0)
    encoder = TargetEncoder(target_type="continuous", cv=folds).set_output(transform="pandas")
    train = encoder.fit_transform(codes.loc[table.train.index], table.train[table.response])
    return best(table, train, encoder.transform(codes.loc[table.test.index]))


def by_spark(table: PublicTable, codes: pd.DataFrame, spark) -> dict[str, float]:
    from pyspark.ml.feature import TargetEncoder

    rows = codes.assign(label=table.rows[table.response].astype(float), row=codes.index)
    df, outputs = spark.createDataFrame(rows), [f"encoded_{name}" for name in codes]
    encoder = TargetEncoder(
        inputCols=list(codes), outputCols=outputs, targetType="continuous", handleInvalid="keep"
    )
    found = {}
    for smoothing in (5.0, 50.0):
        model = encoder.setSmoothing(smoothing).fit(df.where("row % 5 != 4"))
        encoded = model.transform(df).select("row", *outputs).toArrow().to_pandas().set_index("row")
        errors = best(table, encoded.loc[table.train.index], encoded.loc[table.test.index])
        found |= {f"{columns}, smoothing {smoothing:g}": error for columns, error in errors.items()}
    return found


def by_hanova(table: PublicTable, method: str) -> float:
    encoder, train = HanovaEncoder(method=method), table.train
    encoded = encoder.fit_transform(train[table.factors], train[table.response])
    return downstream(table, encoded, encoder.transform(table.test[table.factors]))


if __name__ == "__main__":
    spark = start_spark()
    for table in public_tables():
        terms = [*combinations(table.factors, 1), *combinations(table.factors, 2), table.factors]
        codes = pd.DataFrame({"_".join(J): table.rows.groupby(list(J)).ngroup() for J in terms})
        record(
            f"encoders-{table.name}",
            **{method: by_hanova(table, method) for method in ("hanova", "reml")},
            scikit_learn=by_scikit_learn(table, codes),
            spark=by_spark(table, codes, spark),
        )
