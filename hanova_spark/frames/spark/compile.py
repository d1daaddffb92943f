"""Expressions as Spark SQL, one string for each column. Text costs less to build than Columns."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from hanova_spark.core.expr import TINY, Expr
from hanova_spark.core.labels import DASHES, MOMENT

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

LONG = 1_500  # characters that a part's repeats add, beyond which a column of its own pays

_CAN_FAIL = re.compile(r"raise_error\(|bigint\(")
_serials = itertools.count()
_TEMPLATES = {
    "+": "({0} + {1})",
    "-": "({0} - {1})",
    "*": "({0} * {1})",
    "/": "if({1} = 0, 0D, {0} / {1})",
    "pow": "pow({0}, {1})",
    "abs": "abs({0})",
    "exp": "exp({0})",
    "ln": "ln(if({0} < TINY, TINY, {0}))".replace("TINY", f"{TINY!r}D"),
    "expit": "(1D / (1D + exp(-{0})))",
    "floor": "double(floor({0}))",
    "whole": "bigint({0})",
    "<": "if({0} < {1}, 1D, 0D)",
    "=": "if({0} = {1}, 1D, 0D)",
    "missing": "if({0} IS NULL, 1D, 0D)",
    "where": "if({0} > 0, {1}, {2})",
    "uniform": "((shiftrightunsigned({0}, 12) + 0.5D) * " + f"{2.0**-52!r}D)",
}
# Read in parts, because a cast to a timestamp would depend on the session's time zone.
_DAYS = (
    "if({0} RLIKE {1}, unix_date(try_cast(substr({0}, 1, 10) AS date)) + ("
    + " + ".join(
        f"coalesce(try_cast(substr({{0}}, {part}) AS double), 0D) * {seconds}D"
        for part, seconds in [("12, 2", 3600), ("15, 2", 60), ("18", 1)]
    )
    + ") / 86400D, NULL)"
)


def to_sql(expr: Expr, known: Mapping[Expr, Sequence[str]] | None = None) -> list[str]:
    """``known`` has the columns of nodes that were already computed, such as margin sums."""
    if known and expr in known:
        return list(known[expr])
    return _columns(expr, [to_sql(arg, known) for arg in expr.args])


def with_shared(
    df: DataFrame, exprs: Sequence[Expr], known: Mapping[Expr, Sequence[str]]
) -> tuple[DataFrame, Mapping[Expr, Sequence[str]]]:
    """Add a column for each long part that is used again. Written out, such parts multiply."""
    nodes: dict[Expr, None] = {}
    for expr in exprs:
        _add_in_order(expr, nodes, known)
    uses = Counter(exprs)
    for node in nodes:
        for i, arg in enumerate(node.args):
            spelled = _TEMPLATES.get(node.op, "").count(f"{{{i}}}") or 1
            uses[arg] += spelled * max(1, node.width // arg.width)

    sql = {node: list(columns) for node, columns in known.items()}
    depths = dict.fromkeys(known, 0)  # how many layers of added columns a node needs
    layers: dict[int, list[str]] = {}
    for node in nodes:
        sql[node] = columns = _columns(node, [sql[arg] for arg in node.args])
        depths[node] = max((depths[arg] for arg in node.args), default=0)
        # A part that can fail stays behind the condition that guards it.
        if (uses[node] - 1) * sum(map(len, columns)) > LONG and not _CAN_FAIL.search(columns[0]):
            sql[node] = [f"shared_{next(_serials)}" for _ in columns]
            layers.setdefault(depths[node], []).extend(map("{} AS {}".format, columns, sql[node]))
            depths[node] += 1
    for depth in sorted(layers):
        df = df.selectExpr("*", *layers[depth])
    return df, sql


def _add_in_order(node: Expr, nodes: dict[Expr, None], known: Mapping[Expr, object]) -> None:
    """Each node comes after its arguments."""
    if node not in nodes and node not in known:
        for arg in node.args:
            _add_in_order(arg, nodes, known)
        nodes[node] = None


def number(value: float) -> str:
    if math.isnan(value):  # how NumPy says missing
        return "double(NULL)"
    # Adding 0 turns −0 into 0. Spark 4.3 miscompiles terms that differ only in that sign.
    return f"({value + 0.0!r}D)" if math.isfinite(value) else f"double('{value}')"


def text(value: str) -> str:
    """A literal that needs no escaping, and that no setting of the SQL parser can change."""
    return f"string(X'{value.encode().hex()}')"


def replaced(sql: str, steps: Iterable[tuple[str, str]]) -> str:
    """Replacements made in order, whose groups are written as Python writes them."""
    for pattern, replacement in steps:
        groups = re.sub(r"\\(\d)", r"$\1", replacement)
        sql = f"regexp_replace({sql}, {text(pattern)}, {text(groups)})"
    return sql


def _columns(node: Expr, args: list[list[str]]) -> list[str]:
    match node.op:
        case "column":
            return [node.detail]
        case "stored":
            return list(node.detail.columns)
        case "constant":
            return [number(value) for value in node.detail.tolist()]
        case "integer":
            return [f"({node.detail}L)"]
        case "take":
            return [args[0][position] for position in node.detail]
        case "stack":
            return [sql for arg in args for sql in arg]
        case "combine":
            return [_combination(args[0], weights) for weights in node.detail.T.tolist()]
        case "required":
            value = args[0][0]
            error = f"raise_error({text(node.detail)})"
            return [f"if(abs({value}) < double('inf'), {value}, {error})"]
        case "per_term":
            pairs = ", ".join(f"{term}L, {number(value)}" for term, value in node.detail.items())
            return [f"element_at(map({pairs}), {args[0][0]})"]
        case "signs":
            return [f"(bit_get({args[0][0]}, {bit}) * 2D - 1D)" for bit in node.detail]
        case "days":
            return [_DAYS.format(replaced(args[0][0], DASHES), text(MOMENT))]
        case "has_label":
            return [f"if({args[0][0]} = {text(node.detail)}, 1D, 0D)"]
        case "hash":
            return [f"xxhash64({', '.join(arg[0] for arg in args)})"]
    template = _TEMPLATES[node.op]
    return [template.format(*(arg[j % len(arg)] for arg in args)) for j in range(node.width)]


def _combination(columns: Sequence[str], weights: Sequence[float]) -> str:
    terms = [f"{number(w)} * {sql}" for sql, w in zip(columns, weights, strict=True) if w]
    return f"({' + '.join(terms) or '0D'})"
