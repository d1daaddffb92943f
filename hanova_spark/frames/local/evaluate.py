"""Expressions as NumPy arrays of shape (rows, width). A constant has a single row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import TINY, Expr, Floats
from hanova_spark.core.labels import days_of
from hanova_spark.frames.local.codes import codes_of
from hanova_spark.frames.local.columnwise import multiply, sums_of_products
from hanova_spark.frames.local.hashing import hash_integers, hash_text

LEAVES = ("column", "stored", "gather", "scatter", "rebalanced", "shared", "chained")


class Evaluator:
    """Evaluates each node once. ``leaf`` supplies the nodes that depend on where the rows live."""

    def __init__(self, rows: int, leaf: Callable[[Expr], Any]) -> None:
        self.rows = rows
        self.leaf = leaf
        self.known: dict[Expr, Any] = {}

    def full(self, expr: Expr) -> Any:
        """The value, with a constant repeated for every row."""
        return np.broadcast_to(self(expr), (self.rows, expr.width))

    def total(self, expr: Expr) -> Floats:
        if expr.op == "term_sums":
            values, terms = map(self.full, expr.args)
            entries = (np.ones(self.rows), _places(terms, expr.detail), np.arange(self.rows + 1))
            return (sparse.csc_array(entries, (len(expr.detail), self.rows)) @ values).ravel()
        if expr.op == "rebalanced_size":  # the engine adds what the moves contribute
            return self.total(expr.args[1])
        if expr.op == "*" and expr not in self.known:  # spares the array of products
            left, right = (np.broadcast_to(self(arg), (self.rows, expr.width)) for arg in expr.args)
            return sums_of_products(left, right)
        return np.einsum("ij->j", self.full(expr).astype(float, copy=False))

    def __call__(self, expr: Expr) -> Any:
        if expr not in self.known:
            if expr.op in LEAVES:
                value = self.leaf(expr)
            else:
                args = [self(arg) for arg in expr.args]
                with np.errstate(all="ignore"):
                    value = self._apply(expr, args)
            is_vector = isinstance(value, np.ndarray) and value.ndim == 1
            self.known[expr] = value[:, None] if is_vector else value
        return self.known[expr]

    def _apply(self, expr: Expr, args: list[Any]) -> Any:
        match expr.op:
            case "constant":
                return expr.detail[None, :]
            case "integer":
                return np.array([expr.detail], np.int64)
            case "take":
                return np.take(args[0], expr.detail, axis=1)
            case "stack":
                return np.hstack([self.full(arg) for arg in expr.args])
            case "combine":
                return args[0] @ expr.detail
            case "required":
                if not np.isfinite(args[0]).all():
                    raise HanovaError(expr.detail)
                return args[0]
            case "per_term":
                return np.take([*expr.detail.values()], _places(args[0], [*expr.detail]))
            case "signs":
                return ((args[0] >> np.array(expr.detail)) & 1) * 2.0 - 1
            case "days":
                of_labels = [*map(days_of, args[0].dictionary.to_pylist())]
                return np.array(of_labels, float)[codes_of(args[0])]
            case "has_label":
                position = pc.index(args[0].dictionary, expr.detail).as_py()
                return (codes_of(args[0]) == position) * float(position >= 0)
        return _FUNCTIONS[expr.op](*args)


def _divide(top: Floats, bottom: Floats) -> Floats:
    if bottom.all():
        return top / bottom
    if bottom.size < top.size and np.isfinite(top.sum()):  # one pass over the larger array
        return top / np.where(bottom == 0, np.inf, bottom)
    return np.where(bottom == 0, 0.0, top / bottom)


def _places(terms: Any, ids: Sequence[int]) -> Any:
    """Where in the list each row's term is."""
    order = np.argsort(ids)
    if max(ids) < len(terms):  # a table is quicker than a search
        table = np.zeros(max(ids) + 1, np.int32)
        table[list(ids)] = np.arange(len(ids))
        return table.take(terms[:, 0])
    return order[np.searchsorted(np.array(ids)[order], terms[:, 0].astype(np.int64))]


def _hash(*parts: Any) -> Any:
    if isinstance(parts[0], pa.DictionaryArray):
        (labels,) = parts
        return hash_text(labels.dictionary)[codes_of(labels)]
    return hash_integers(*parts)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": multiply,
    "/": _divide,
    "pow": np.power,
    "abs": np.abs,
    "exp": np.exp,
    "ln": lambda value: np.log(np.maximum(value, TINY)),
    "expit": lambda value: 1 / (1 + np.exp(-value)),
    "floor": np.floor,
    "whole": lambda value: value.astype(np.int64),
    "<": lambda left, right: (left < right).astype(float),
    "=": lambda left, right: (left == right).astype(float),
    "missing": lambda value: np.isnan(value).astype(float),
    "where": lambda condition, then, otherwise: np.where(condition > 0, then, otherwise),
    "hash": _hash,
    "uniform": lambda key: ((key.view(np.uint64) >> 12) + 0.5) * 2.0**-52,
}
