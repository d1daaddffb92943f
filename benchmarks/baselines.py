"""What the package is compared with: the same fit, written plainly in Spark and in SciPy."""

from __future__ import annotations

import time
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from pyspark.sql import SparkSession
from pyspark.sql import functions as F
from scipy import sparse


def plain_spark_sweeps(
    spark: SparkSession, path: str, factors: Sequence[str], lambdas: Sequence[float]
) -> list[float]:
    """Seconds for one sweep at each level: for each block a groupBy, a join and a checkpoint."""
    cells = spark.read.parquet(path)
    mean = cells.select(F.sum(F.col("n") * F.col("y")) / F.sum("n")).first()[0]
    cells = cells.withColumn("mu", F.lit(mean)).localCheckpoint()
    seconds = []
    for order, penalty in enumerate(lambdas, 1):
        cells = cells.withColumn("below", F.col("mu"))
        update = f"sum(n * y + {penalty} * below - (n + {penalty}) * mu) / sum(n + {penalty})"
        start = time.perf_counter()
        for term in map(list, combinations(factors, order)):
            steps = cells.groupBy(term).agg(F.expr(update).alias("step"))
            moved = cells.join(steps, term).withColumn("mu", F.col("mu") + F.col("step"))
            cells = moved.drop("step").localCheckpoint()
        seconds.append(time.perf_counter() - start)
    return seconds


def scipy_fit(path: str, factors: Sequence[str], lambdas: Sequence[float], tol: float = 1e-6):
    """Sort, index, then CG on a CSR matrix. Returns the fitted values in the file's order."""
    table = pq.read_table(path)
    order = np.argsort(table[factors[0]].to_numpy(), kind="stable")
    codes = [table[name].to_numpy()[order] for name in factors]
    n, y = table["n"].to_numpy()[order], table["y"].to_numpy()[order]
    mu = np.full(len(y), np.average(y, weights=n))
    for k, penalty in enumerate(lambdas, 1):
        Z, w = indicator_matrix(list(combinations(codes, k))), n + penalty
        D, r = Z.T @ w, Z.T @ (n * (y - mu))
        delta, p, rr = np.zeros_like(r), r / D, r @ (r / D)
        goal = tol**2 * rr
        while rr > goal:
            q = Z.T @ (w * (Z @ p))
            step = rr / (p @ q)
            delta, r = delta + step * p, r - step * q
            rr, before = r @ (r / D), rr
            p = r / D + rr / before * p
        mu += Z @ delta
    fitted = np.empty_like(mu)
    fitted[order] = mu
    return fitted


def indicator_matrix(terms) -> sparse.csr_array:
    """One column for each observed margin of each term, where a term is a list of code arrays."""
    columns, width = [], 0
    for term in terms:
        flat = np.ravel_multi_index(term, [code.max() + 1 for code in term])
        index, margins = pd.factorize(flat)
        columns.append((index + width).astype(np.int32))
        width += len(margins)
    entries = np.column_stack(columns).ravel()
    starts = np.arange(0, len(entries) + 1, len(columns), dtype=np.int32)
    return sparse.csr_array((np.ones(len(entries)), entries, starts))
