"""What one block does in one pass. On Spark, this is the code that runs on the executors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hanova_spark.core.expr import Design, Expr, Floats, find
from hanova_spark.engines.packed.elimination.levels import Inverses
from hanova_spark.engines.packed.index import Index
from hanova_spark.engines.packed.packing import Block
from hanova_spark.frames.local.codes import Codes, from_codes
from hanova_spark.frames.local.evaluate import Evaluator
from hanova_spark.frames.local.frame import LocalFrame

KEPT = "kept_"  # how the names of kept values start
REDUCERS = {"sum": np.add, "min": np.minimum}


@dataclass(frozen=True)
class Layout:
    """Where a design's margins are. The driver holds the shared ones, then perhaps the owned."""

    number: int
    shared_keys: Codes  # ascending
    owned_starts: Mapping[int, int] | None  # by block; None when blocks hold their own margins
    driver_rows: int


@dataclass(eq=False)
class Stored:
    """Kept values. The driver's rows and the handle to the blocks' rows stay on the driver."""

    name: str
    held: Floats | None = None
    remote: Any = None
    branch_sums: Floats | None = None  # of the blocks' rows over the open branches, if known

    def __reduce__(self) -> tuple[Any, ...]:
        return Stored, (self.name,)


@dataclass(frozen=True)
class Output:
    """Partial sums to be reduced by position, a note for the driver, and values to keep."""

    positions: Codes = field(default_factory=lambda: np.empty(0, np.int64))
    sums: Floats = field(default_factory=lambda: np.empty((0, 0)))
    note: Any = None
    kept: Sequence[Floats] = ()


@dataclass(frozen=True)
class Context:
    """What the driver sends to every block: its own rows of each vector that Z is applied to."""

    layouts: Mapping[Design, Layout]
    gathered: Mapping[Expr, Floats]
    moves: Mapping[Expr, Floats] = field(default_factory=dict)  # of the open branches
    open_keys: Codes | None = None
    inverses: Mapping[Expr, Stored] = field(default_factory=dict)  # by factor

    def needs(self, exprs: Iterable[Expr]) -> tuple[list[str], list[Stored]]:
        """The parts of a block, and the kept values, that these expressions read there."""
        parts = {"size"}
        stored: list[Stored] = []
        pending = list(exprs)
        seen = set()
        while pending:
            node = pending.pop()
            if node in seen:
                continue
            seen.add(node)
            if node.op == "shared":  # it is 0 on the margins that blocks hold
                pending.extend(find([node], "scatter"))
                continue
            if node.op == "factor":
                stored.append(self.inverses[node])
                pending.extend(node.args)
                continue
            design = node.detail.design if node.op == "gather" else node.design
            if design is not None:
                layout = self.layouts[design]
                if layout.owned_starts is not None and node.op not in ("gather", "scatter"):
                    pending.extend(find([node], "scatter"))
                    continue
                parts.add(f"index_{layout.number}")
                if node.op == "column" or (node.op == "scatter" and node.detail.only):
                    parts.add(f"margins_{layout.number}")
                if node.op in ("rebalanced", "rebalanced_size"):
                    parts.add("parent_groups")
                if node.op == "chained":
                    parts.add("chains")
            elif node.op == "column":
                parts.add(node.detail)
            if node.op == "stored":
                stored.append(node.detail)
            pending.extend(node.args)
        return sorted(parts), stored


class BlockPass:
    """Evaluates expressions on one block's cells, and on the margins that the block holds."""

    def __init__(self, context: Context, block: Block) -> None:
        self.context = context
        self.block = block
        self.scattered: dict[Expr, Floats] = {}
        self._known: dict[Design, dict[Expr, Any]] = {}
        self._branch_sums: dict[Expr, Floats] = {}
        # No evaluator is kept on self: the cycle would hold a pass's arrays until a collection.

    def cells(self) -> Evaluator:
        return Evaluator(self.block["size"], self._cell_leaf)

    def owned(self, design: Design) -> Evaluator:
        evaluator = Evaluator(self.index(design).owned, self._owned_leaf)
        evaluator.known = self._known.setdefault(design, {})
        return evaluator

    def index(self, design: Design) -> Index:
        return self.block[f"index_{self.context.layouts[design].number}"]

    def margins(self, design: Design) -> dict[str, Codes]:
        return self.block[f"margins_{self.context.layouts[design].number}"]

    def shared_rows(self, design: Design) -> Codes:
        """Where the driver holds the shared margins that this block touches."""
        keys = self.context.layouts[design].shared_keys
        return np.searchsorted(keys, self.index(design).shared_keys)

    def owned_rows(self, design: Design) -> slice | None:
        starts = self.context.layouts[design].owned_starts
        if starts is None:
            return None
        start = starts[self.block["number"]]
        return slice(start, start + self.index(design).owned)

    def driver_rows(self, design: Design) -> Codes:
        """Where a driver that holds every margin has each of this block's."""
        owned = self.owned_rows(design)
        assert owned is not None
        return np.concatenate([np.arange(owned.start, owned.stop), self.shared_rows(design)])

    def coefficients(self, gather: Expr) -> Floats:
        """The vector that Z is applied to, on this block's margins."""
        design = gather.detail.design
        held = self.context.gathered[gather]
        rows = self.owned_rows(design)
        owned = self.owned(design).full(gather.args[0]) if rows is None else held[rows]
        return np.concatenate([owned, held.take(self.shared_rows(design), axis=0)])

    def scatter(self, scatter: Expr, cells: Evaluator) -> Floats:
        """Reduce values over each margin. Keeps the owned results, and returns the shared."""
        design = scatter.detail.design
        how = scatter.detail.how
        only = scatter.detail.only
        index = self.index(design)
        values = cells.full(scatter.args[0])
        if len(scatter.args) > 1:  # see Elimination.margin_sums
            factor = scatter.args[1]
            inverses = Inverses.of_column(self.block[self.context.inverses[factor].name])
            sums = index.sums(values)
            effects = np.zeros_like(sums)
            effects[: index.owned] = inverses.times(sums[: index.owned])
            sums -= index.sums(cells(factor.args[0]) * index.times(effects))
            sums[: index.owned] = effects[: index.owned]
        elif how == "sum":
            sums = index.sums(values)
        else:
            sums = np.full((index.size, scatter.width), np.inf)
            for margin in index.margins().T:
                np.minimum.at(sums, margin, values)
        if only:
            sums *= (self.margins(design)["term"] == only.id)[:, None]
        self.scattered[scatter] = sums[: index.owned]
        return sums[index.owned :]

    def open_rows(self) -> Codes:
        """Where the driver has the open branches that this block touches."""
        assert self.context.open_keys is not None
        return np.searchsorted(self.context.open_keys, self.block["parent_groups"].open.keys)

    def branch_sums(self, node: Expr) -> Floats:
        """The sums of the vector that a node rebalances, over each of the block's branches."""
        vector = node.args[0]
        assert vector.design is not None
        if vector not in self._branch_sums:
            values = self.owned(vector.design).full(vector)
            self._branch_sums[vector] = self.block["parent_groups"].branch_sums(values)
        return self._branch_sums[vector]

    def labels(self) -> LocalFrame:
        columns = {name: from_codes(*coded) for name, coded in self.block["labels"].items()}
        return LocalFrame(columns, self.block["size"])

    def _cell_leaf(self, node: Expr) -> Any:
        if node.op == "column":
            values = self.block[node.detail]
            return values.astype(float) if values.dtype == np.float32 else values
        if node.op == "stored":
            return self.block[node.detail.name]
        design = node.detail.design
        coefficients = self.coefficients(node)
        if node.detail.how == "sum":
            return self.index(design).times(coefficients)
        return coefficients[self.index(design).margins()].min(axis=1)

    def _owned_leaf(self, node: Expr) -> Any:
        if node.op == "scatter":
            return self.scattered[node]
        if node.op == "stored":
            return self.block[node.detail.name]
        if node.op == "shared":
            return np.zeros((1, node.width))
        if node.op == "rebalanced":
            groups = self.block["parent_groups"]
            settled = groups.moves(groups.settled(self.branch_sums(node)), node.detail)
            sent = self.context.moves[node][self.open_rows()]
            return groups.of_margins(np.concatenate([sent, settled]))
        assert node.design is not None
        if node.op == "chained":
            operands = map(self.owned(node.design).full, node.args)
            return getattr(self.block["chains"], node.detail)(*operands)
        return self.margins(node.design)[node.detail][: self.index(node.design).owned]


def reduce_by_position(outputs: Sequence[Output], hows: Sequence[str]) -> tuple[Codes, Floats]:
    """Combine partial sums that have the same position. ``hows`` has one word for each column."""
    outputs = [output for output in outputs if len(output.positions)]
    if not outputs:
        return np.empty(0, np.int64), np.empty((0, len(hows)))
    if len(outputs) == 1 and (outputs[0].positions[1:] > outputs[0].positions[:-1]).all():
        return outputs[0].positions, outputs[0].sums
    everywhere = np.concatenate([output.positions for output in outputs])
    order = np.argsort(everywhere, kind="stable")
    starts = np.flatnonzero(np.append(True, everywhere[order[1:]] != everywhere[order[:-1]]))
    sums = np.concatenate([output.sums for output in outputs])[order]
    if len(set(hows)) == 1:
        return everywhere[order[starts]], REDUCERS[hows[0]].reduceat(sums, starts)
    reduced = [REDUCERS[how].reduceat(sums[:, j], starts) for j, how in enumerate(hows)]
    return everywhere[order[starts]], np.column_stack(reduced)
