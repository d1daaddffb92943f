"""The margins that the driver holds, and its share of a pass."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hanova_spark.core.expr import Design, Expr, Floats
from hanova_spark.engines.packed import rebalancing, tasks
from hanova_spark.engines.packed.branches import Branches
from hanova_spark.engines.packed.chains import Chains, Positions
from hanova_spark.engines.packed.elimination.shared import DenseSystem, SharedSystem
from hanova_spark.engines.packed.passes import Context, Layout, Stored
from hanova_spark.frames.local.codes import Codes
from hanova_spark.frames.local.columnwise import sums_of_products
from hanova_spark.frames.local.evaluate import Evaluator


@dataclass(frozen=True)
class Reduced:
    positions: Codes  # ascending
    sums: Floats
    notes: Mapping[int, Any]  # by block, in order
    remote: Any = None  # the handle to what the blocks kept


@dataclass(frozen=True)
class Reads:
    parts: Sequence[str]
    stored: Sequence[Stored] = ()


@dataclass
class HeldMargins:
    """One design's. What few fits need is fetched from the blocks when it is first used."""

    design: Design
    layout: Layout
    counts: list[int]  # of each term, wherever its margins are
    shared_terms: Codes
    first_blocks: Codes  # to touch each shared margin
    reduce: Callable[[Any, Reads, Sequence[str]], Reduced]
    orders: Mapping[int, Positions]

    @cached_property
    def columns(self) -> dict[str, Codes]:
        pieces = [{"term": self.shared_terms, "key": self.layout.shared_keys}]
        if self.layout.owned_starts is not None:
            part = f"margins_{self.layout.number}"
            pieces += self.reduce(tasks.OwnedMargins(part), Reads([part]), []).notes.values()
        return {each: np.concatenate([piece[each] for piece in pieces]) for each in pieces[0]}

    @cached_property
    def chains(self) -> Chains:
        if not self.design.chains:
            return Chains.none(self.layout.driver_rows)
        return Chains.of(self.design, self.columns["term"], self._census[0], self.orders)

    @cached_property
    def groups(self) -> rebalancing.Groups:
        hashes, spread = self._census
        return rebalancing.on_driver(self.design, self.columns["term"], hashes, self.chains, spread)

    @cached_property
    def _census(self) -> tuple[Codes, Branches]:
        """The hashes of the margins' labels, and the open branches."""
        design = self.design
        layout = self.layout
        parts = ["labels", "parent_groups", f"index_{layout.number}", f"margins_{layout.number}"]
        task = tasks.GroupCensus(Context({design: layout}, {}), design, self.first_blocks)
        census = self.reduce(task, Reads(parts), ["min", "sum", "sum"])
        hashes = np.empty((layout.driver_rows, max(map(len, design.terms))), np.int64)
        for rows, found in census.notes.values():
            hashes[rows] = found
        terms, sizes = census.sums[:, 0], census.sums[:, 1:]
        return hashes, Branches(census.positions, terms.astype(np.int64), sizes)


class DriverPass:
    """Evaluates expressions on the driver's margins."""

    def __init__(
        self,
        margins: Mapping[Design, HeldMargins],
        open_sums: Callable[[Expr], Floats],
        systems: Mapping[Expr, SharedSystem],
    ) -> None:
        """``open_sums`` gives the blocks' sums of a vector over the open branches."""
        self.margins = margins
        self.open_sums = open_sums
        self.systems = systems
        self.scattered: dict[Expr, Floats] = {}
        self.reduced_branch_sums: dict[Expr, Floats] = {}
        self._known: dict[Design, dict[Expr, Any]] = {}
        self._solved: dict[tuple[Expr, Any], tuple[Floats, Floats]] = {}

    def over(self, design: Design | None) -> Evaluator:
        assert design is not None
        evaluator = Evaluator(self.margins[design].layout.driver_rows, self._leaf)
        evaluator.known = self._known.setdefault(design, {})
        return evaluator

    def total(self, expr: Expr) -> Floats | float:
        if expr.design is None:
            return 0.0
        if expr.op == "factor":
            return np.array([self.systems[expr].is_factorised], float)
        if expr.op == "moments":
            system = self.systems[expr.args[0]]
            assert isinstance(system, DenseSystem)
            return system.moments().ravel()
        total = self.over(expr.design).total(expr)
        if expr.op == "rebalanced_size":
            total += sums_of_products(*self.sums_and_moves(expr))
        return total

    def sums_and_moves(self, node: Expr) -> tuple[Floats, Floats]:
        """On the driver's branches, for a node that rebalances a vector."""
        vector = node.args[0]
        variances = node.detail
        assert vector.design is not None
        if (vector, variances) not in self._solved:
            groups = self.margins[vector.design].groups
            branch_sums = groups.branch_sums(self.over(vector.design).full(vector))
            if count := len(groups.open.keys):
                reduced = self.reduced_branch_sums.get(vector)
                branch_sums[:count] += self.open_sums(node) if reduced is None else reduced
            self._solved[vector, variances] = branch_sums, groups.moves(branch_sums, variances)
        return self._solved[vector, variances]

    def _leaf(self, node: Expr) -> Any:
        assert node.design is not None
        if node.op == "column":
            return self.margins[node.design].columns[node.detail]
        if node.op == "rebalanced":
            return self.margins[node.design].groups.of_margins(self.sums_and_moves(node)[1])
        if node.op == "chained":
            chains = self.margins[node.design].chains
            return getattr(chains, node.detail)(*map(self.over(node.design).full, node.args))
        if node.op == "shared":
            x = self.over(node.design).full(node.args[0])
            shared = x[: len(self.margins[node.design].shared_terms)]
            if node.detail:
                shared = getattr(self.systems[node.args[1]], node.detail)(shared)
            return np.pad(shared, [(0, len(x) - len(shared)), (0, 0)])
        return node.detail.held if node.op == "stored" else self.scattered[node]


def known_branch_sums(vector: Expr) -> Floats | None:
    """The blocks' branch sums are linear: those of r − step · q follow from r's and q's."""
    if vector.op == "stored":
        return vector.detail.branch_sums
    if vector.op == "*" and vector.args[0].op == "constant":
        branch_sums = known_branch_sums(vector.args[1])
        return None if branch_sums is None else vector.args[0].detail * branch_sums
    if vector.op == "-":
        left, right = map(known_branch_sums, vector.args)
        return None if left is None or right is None else left - right
    return None
