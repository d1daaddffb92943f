"""Each operation of an ``Engine``, on every engine, against the dense matrix Z."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hanova_spark.core.cells import key, n, y
from hanova_spark.core.expr import Design, stack
from hanova_spark.core.hashing import signs, uniform
from hanova_spark.core.options import Options
from hanova_spark.core.protocol import Plan
from hanova_spark.core.rows import read_rows
from hanova_spark.core.terms import GRAND_MEAN, Term
from hanova_spark.engines.blocks import planning
from hanova_spark.engines.choice import open_engine
from hanova_spark.engines.packed import packing
from hanova_spark.frames.scope import scope
from tests import dense
from tests.helpers import ABC, Runner, random_rows

pytestmark = pytest.mark.quick

ROWS = random_rows(0, (4, 3, 2), rows=40)
CELLS = dense.cells_of(ROWS, ABC)
N, Y = CELLS.n.to_numpy(), CELLS.y.to_numpy()
A, B, AB = Term([0]), Term([1]), Term([0, 1])
SMALL, Z = Design((A, B)), Design((GRAND_MEAN, A, B, AB))
LABELS = Term(range(3)).labels


def margins_of(design):
    """The dense matrix, and for each of its columns the term and the labels."""
    margins = [
        (term, tuple(labels))
        for term in design.terms
        for labels in sorted({*map(tuple, CELLS[ABC].to_numpy()[:, term])})
    ]
    cells = CELLS[ABC].to_numpy()
    columns = [(cells[:, term] == labels).all(axis=1) for term, labels in margins]
    return np.array(columns, float).T, margins


DENSE, MARGINS = margins_of(Z)
SUMS = DENSE.T @ (N * Y)


def opened(runner):
    roles = Options.parse({"factors": ABC, "response": "y", "weight": "w"}).roles
    rows, counts = read_rows(runner.table(ROWS), roles)
    plan = Plan(Term(range(3)), (), Z.terms[1:], (SMALL, Z), 2, Z)
    return open_engine(rows, counts.used, plan, runner.name)[1]


@pytest.fixture(scope="module", params=["memory", "blocks", "sql"])
def engine(request):
    """Opened once. On blocks the driver holds the margins of SMALL, and the blocks those of Z."""
    spark = None if request.param == "memory" else request.getfixturevalue("spark")
    with scope():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(packing, "BLOCK_CELLS", 10)
            patch.setattr(planning, "ONE_TASK_CELLS", 5)
            patch.setattr(planning, "driver_margins", lambda *_: 10)
            found = opened(Runner(request.param, spark))
        yield found


@pytest.fixture(scope="module")
def sums(engine):
    """Z'Wy, kept."""
    return engine.run(keep=[Z.margin_sums(n * y)])[0][0]


def on_cells(engine, **values):
    table = engine.cell_table(**values).to_arrow().to_pandas()
    return CELLS[ABC].merge(table.rename(columns=dict(zip(LABELS, ABC, strict=True))), how="left")


def on_margins(engine, vector):
    records = engine.margin_table(Z, value=vector).records()
    terms = {term.id: term for term in Z.terms}
    found = {
        (terms[row["term"]], tuple(row[name] for name in terms[row["term"]].labels)): row["value"]
        for row in records
    }
    assert len(records) == len(MARGINS)
    return [found[margin] for margin in MARGINS]


def test_margin_counts(engine):
    assert engine.margin_counts(Z) == [1, 4, 3, CELLS.groupby(["a", "b"]).ngroups]


def test_a_table_of_cells_has_their_statistics_and_their_margins_coefficients(engine, sums):
    found = on_cells(engine, fitted=Z @ sums)
    assert_allclose(found[["n", "y", "ss"]], CELLS[["n", "y", "ss"]], atol=1e-12)
    assert_allclose(found.fitted, DENSE @ SUMS)
    assert found.rows.sum() == len(ROWS)


def test_one_pass_of_a_solver(engine, sums):
    weights = np.array([1.0, 2.0, 3.0, 4.0])
    product = Z.margin_sums(n * (Z @ sums)) + Z.per_term(weights) * sums
    (kept,), (size, by_term) = engine.run(
        [product], [product * stack([sums, 1.0]), Z.term_sums(product)]
    )
    in_term = np.array([[term == each for term, _ in MARGINS] for each in Z.terms])
    expected = DENSE.T @ (N * (DENSE @ SUMS)) + weights @ in_term * SUMS
    assert_allclose(on_margins(engine, kept), expected)
    assert_allclose(size, [expected @ SUMS, expected.sum()])
    assert_allclose(by_term, in_term @ expected)


def test_the_sums_of_one_term_and_the_least_values(engine, sums):
    (only,), _ = engine.run(keep=[sums + Z.margin_sums(y, only=B)])  # as backfitting does
    (least,), _ = engine.run(keep=[SMALL.scatter(y, "min")])
    _, (of_b, lowest) = engine.run(totals=[(Z @ only) * n, SMALL.gather(least, "min") * n])
    by = {name: CELLS.groupby(name).y for name in "ab"}
    assert_allclose(of_b, N @ (DENSE @ SUMS + by["b"].transform("sum")))
    assert_allclose(lowest, N @ np.minimum(by["a"].transform("min"), by["b"].transform("min")))


def test_values_kept_on_the_cells(engine, sums):
    (residual,), (total,) = engine.run([y - (Z @ sums)], [n * y])
    _, (squares,) = engine.run(totals=[Z.margin_sums(residual) ** 2])
    assert_allclose(total, N @ Y)
    assert_allclose(squares, ((DENSE.T @ (Y - DENSE @ SUMS)) ** 2).sum())


def test_gram_and_apply_agree_on_the_order_of_margins(engine):
    (weighted, plain), right = engine.gram(SMALL, n * y, stack([n, 1.0]))
    matrix = (weighted + plain).toarray() + np.eye(7)
    solved = engine.apply(lambda v: np.linalg.solve(matrix, v), SMALL.margin_sums(n * y), 1)
    X, _ = margins_of(SMALL)
    expected = np.linalg.solve(X.T * (N + 1) @ X + np.eye(7), X.T @ (N * Y))
    assert_allclose(on_cells(engine, fitted=SMALL @ solved).fitted, X @ expected)
    assert_allclose(right @ np.linalg.solve(matrix, right), expected @ X.T @ (N * Y))


def test_rebalancing(engine, sums):
    """The formula is that of ``Design.rebalanced``. A margin's children add one factor to it."""
    variances = dict(zip(Z.terms, [5.0, 2.0, 1.0, 0.5], strict=True))
    children = {GRAND_MEAN: [A, B], A: [AB], B: [AB]}
    residual, expected = SUMS**2, np.zeros(len(MARGINS))
    for cells, (parent, _) in zip(DENSE.T, MARGINS, strict=True):
        if terms := children.get(parent):
            is_inside = cells @ DENSE == DENSE.sum(axis=0)
            in_term = [[t == term for t, _ in MARGINS] for term in [parent, *terms]]
            branches = np.array(in_term) * is_inside
            shares = [variances[term] for term in [parent, *terms]] / branches.sum(axis=1)
            totals = branches @ residual
            expected += shares * (totals - shares @ totals / shares.sum()) @ branches

    given = list(variances.values())
    squares = sums**2
    (kept,), (size,) = engine.run([squares], [Z.rebalanced_size(squares, given, plus=sums)])
    (moves,), _ = engine.run(keep=[Z.rebalanced(kept, given)])
    assert_allclose(size, residual @ expected + SUMS.sum())
    assert_allclose(on_margins(engine, moves), expected)


def test_what_was_exported_is_restored(engine):
    def restored(vector):
        kept, _ = engine.run(keep=[vector])
        return engine.restore(engine.export(kept), [vector])[0]

    margins, cells = restored(Z.margin_sums(stack([n, y]))), restored(stack([n, y**2]))
    _, (found,) = engine.run(totals=[(Z @ margins) * cells])
    both = DENSE @ DENSE.T @ np.column_stack([N, Y]) * np.column_stack([N, Y**2])
    assert_allclose(found, both.sum(axis=0))


def test_draws_depend_on_the_labels_alone(engine, memory):
    def draws(each):
        signed = Z.margin_sums(n) * signs(Z.key, [0, 1, 70], 3)
        return np.hstack(each.run(totals=[y * uniform(key, 3), signed])[1])

    assert_allclose(draws(engine), draws(opened(memory)))
