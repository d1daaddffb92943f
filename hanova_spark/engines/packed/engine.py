"""The driver's side of a pass over packed cells. Subclasses say where the blocks are."""

from __future__ import annotations

import hashlib
import itertools
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hanova_spark.core.expr import Design, Expr, Floats, column, find, stored
from hanova_spark.core.protocol import Frame, Sparse
from hanova_spark.engines.matrices import symmetric
from hanova_spark.engines.packed import tasks
from hanova_spark.engines.packed.packing import Block, Packing
from hanova_spark.engines.packed.passes import KEPT, Context, Layout, Output, Stored
from hanova_spark.engines.packed.preconditioner import Preconditioner
from hanova_spark.frames.local.codes import Codes
from hanova_spark.frames.local.evaluate import Evaluator
from hanova_spark.frames.local.frame import LocalFrame


@dataclass(frozen=True)
class Reduced:
    positions: Codes
    sums: Floats
    notes: Mapping[int, Any]  # by block, in order
    remote: Any = None  # the handle to what the blocks kept


@dataclass(frozen=True)
class Reads:
    parts: Sequence[str]
    stored: Sequence[Stored] = ()


class PackedEngine(ABC):
    def __init__(self, packing: Packing, driver_margins: float) -> None:
        """A design with more than ``driver_margins`` leaves its owned margins with the blocks."""
        self.packing = packing
        self._names = (f"{KEPT}{serial}" for serial in itertools.count())
        self._layouts: dict[Design, Layout] = {}
        self._counts: dict[Design, list[int]] = {}
        self._first_blocks: dict[Design, Codes] = {}
        self._shared_terms: dict[Design, Codes] = {}
        self._margin_columns: dict[Design, dict[str, Codes]] = {}
        self._preconditioners: dict[Design, Preconditioner] = {}

        parts = [f"margins_{number}" for number in range(len(packing.designs))]
        census = self._reduce(tasks.Census(len(parts)), Reads(parts), ["min", "min"])
        order = np.argsort(census.positions)
        keys, (terms, first_blocks) = census.positions[order], census.sums[order].T.astype(np.int64)
        for number, design in enumerate(packing.designs):
            ids = design.ids
            shared = np.isin(terms, ids)
            owned = {block: Counter(note[number]) for block, note in census.notes.items()}
            counts = sum(owned.values(), Counter(dict(_tally(terms[shared]))))
            ends = np.cumsum([shared.sum(), *(each.total() for each in owned.values())]).tolist()
            starts = dict(zip(owned, ends, strict=False)) if ends[-1] <= driver_margins else None
            self._layouts[design] = Layout(number, keys[shared], starts, ends[-1 if starts else 0])
            self._counts[design] = [int(counts[each]) for each in ids]
            self._first_blocks[design] = first_blocks[shared]
            self._shared_terms[design] = terms[shared]
        arrangement = [(each.owned_starts, each.driver_rows) for each in self._layouts.values()]
        self.layout = hashlib.sha256(
            repr((packing, list(census.notes), arrangement)).encode()
        ).hexdigest()

    @abstractmethod
    def _reduce(
        self,
        task: Callable[[Block], Output],
        reads: Reads,
        hows: Sequence[str],
        keeps: Sequence[str] = (),
    ) -> Reduced:
        """Run the task on every block, reduce its sums by position, and keep what it keeps."""

    @abstractmethod
    def _frame(
        self, task: Callable[[Block], LocalFrame], reads: Reads, columns: Sequence[str]
    ) -> Frame:
        """Run the task on every block, and join the results into a frame that outlives the fit."""

    def margin_counts(self, design: Design) -> list[int]:
        return self._counts[design]

    def run(
        self, keep: Sequence[Expr] = (), totals: Sequence[Expr] = ()
    ) -> tuple[list[Expr], list[Floats]]:
        scatters = find([*keep, *totals], "scatter")
        far_keep = [expr for expr in keep if not self._on_driver(expr)]
        far_totals = [expr for expr in totals if not self._on_driver(expr)]
        names = [next(self._names) for _ in keep]

        scattered: dict[Expr, Floats] = {}
        from_blocks = dict.fromkeys(totals, 0.0)
        held = {design: self._held(design, scattered) for design in self._layouts}
        remote = None
        if far := [*scatters, *far_keep, *far_totals]:
            context, reads = self._context(far, held)
            hows = [scatter.detail.how for scatter in scatters for _ in range(scatter.width)]
            step = tasks.Step(context, scatters, far_keep, far_totals)
            reduced = self._reduce(step, reads, hows, names if far_keep else ())
            scattered |= self._assemble(scatters, reduced)
            remote = reduced.remote
            for i, total in enumerate(far_totals):
                from_blocks[total] = sum(sums[i] for sums, _ in reduced.notes.values())

        kept = []
        for name, expr in zip(names, keep, strict=True):
            assert expr.design is not None
            kept.append(stored(Stored(name, held[expr.design].full(expr), remote), expr))
        sums = [
            from_blocks[total] + (held[total.design].total(total) if total.design else 0.0)
            for total in totals
        ]
        return kept, [np.asarray(total) for total in sums]

    def export(self, vectors: Sequence[Expr]) -> dict[str, Frame]:
        held = np.hstack([vector.detail.held for vector in vectors])
        columns = {f"value_{j}": held[:, j] for j in range(held.shape[1])}
        return {"driver": LocalFrame({"row": np.arange(len(held)), **columns}, len(held))}

    def restore(self, tables: Mapping[str, Frame], like: Sequence[Expr]) -> list[Expr]:
        saved = LocalFrame({}, 0).fetch(tables["driver"]).sorted("row")
        held = np.column_stack([saved.data[name] for name in saved.columns[1:]])
        parts = np.hsplit(held, np.cumsum([vector.width for vector in like])[:-1])
        return [
            stored(Stored(next(self._names), np.ascontiguousarray(part)), vector)
            for part, vector in zip(parts, like, strict=True)
        ]

    def gram(self, design: Design, values: Expr, weights: Expr) -> tuple[list[Sparse], Floats]:
        (sums,), _ = self.run(keep=[design.margin_sums(values)])
        size = self._layouts[design].driver_rows
        context, reads = self._context([design.margin_sums(weights)])
        entries = self._reduce(tasks.Gram(context, design, weights), reads, ["sum"] * weights.width)
        i, j = np.divmod(entries.positions, size)
        return [symmetric(i, j, own, size) for own in entries.sums.T], sums.detail.held[:, 0]

    def margin_table(self, design: Design, **values: Expr) -> Frame:
        gathers = {name: design @ value for name, value in values.items()}
        context, reads = self._context(list(gathers.values()))
        parts = [*reads.parts, "labels", f"margins_{self._layouts[design].number}"]
        task = tasks.MarginRows(context, design, gathers, self._first_blocks[design])
        columns = ["term", *self.packing.labels, *values]
        return self._frame(task, Reads(sorted(set(parts)), reads.stored), columns)

    def cell_table(self, **values: Expr) -> Frame:
        values = {name: column(name) for name in self.packing.numbers} | values
        context, reads = self._context(list(values.values()))
        reads = Reads([*reads.parts, "labels"], reads.stored)
        return self._frame(tasks.CellRows(context, values), reads, [*self.packing.labels, *values])

    def apply(self, function: Callable[[Floats], Floats], vector: Expr, width: int) -> Expr:
        (whole,), _ = self.run(keep=[vector])
        return stored(Stored(next(self._names), function(whole.detail.held)), vector, width)

    def rebalance(self, residual: Expr, variances: Sequence[float]) -> Expr:
        design = residual.design
        assert design is not None
        if design not in self._preconditioners:
            layout = self._layouts[design]
            parts = ["labels", f"index_{layout.number}", f"margins_{layout.number}"]
            task = tasks.MarginLabels(Context({design: layout}, {}), design)
            hashes = np.empty((layout.driver_rows, max(map(len, design.terms))), np.int64)
            for rows, found in self._reduce(task, Reads(parts), []).notes.values():
                hashes[rows] = found
            self._preconditioners[design] = Preconditioner(
                design, self._margin_column(design, "term"), hashes
            )
        values = self._held(design, {}).full(residual)
        moves = self._preconditioners[design].rebalance(values, variances)
        return stored(Stored(next(self._names), moves), residual)

    def _on_driver(self, expr: Expr) -> bool:
        return expr.design is not None and self._layouts[expr.design].owned_starts is not None

    def _context(
        self, exprs: Sequence[Expr], held: Mapping[Design, Evaluator] | None = None
    ) -> tuple[Context, Reads]:
        gathers, scatters = find(exprs, "gather"), find(exprs, "scatter")
        used = {node.detail.design for node in [*gathers, *scatters]} | {e.design for e in exprs}
        layouts = {design: layout for design, layout in self._layouts.items() if design in used}
        held = held or {design: self._held(design, {}) for design in layouts}
        gathered = {gather: held[gather.detail.design].full(gather.args[0]) for gather in gathers}
        context = Context(layouts, gathered)
        return context, Reads(*context.needs(exprs))

    def _assemble(self, scatters: Sequence[Expr], reduced: Reduced) -> dict[Expr, Floats]:
        """Each margin sum on the driver's rows."""
        shared = reduced.sums[np.argsort(reduced.positions)]
        assembled, start = {}, 0
        for i, scatter in enumerate(scatters):
            owned = [sums[i] for _, sums in reduced.notes.values() if sums]
            assembled[scatter] = np.concatenate([shared[:, start : start + scatter.width], *owned])
            start += scatter.width
        return assembled

    def _held(self, design: Design, scattered: Mapping[Expr, Floats]) -> Evaluator:
        def leaf(node: Expr) -> Any:
            if node.op == "column":
                return self._margin_column(design, node.detail)
            return node.detail.held if node.op == "stored" else scattered[node]

        return Evaluator(self._layouts[design].driver_rows, leaf)

    def _margin_column(self, design: Design, name: str) -> Codes:
        if design not in self._margin_columns:
            layout = self._layouts[design]
            pieces = [{"term": self._shared_terms[design], "key": layout.shared_keys}]
            if layout.owned_starts is not None:
                part = f"margins_{layout.number}"
                pieces += self._reduce(tasks.OwnedMargins(part), Reads([part]), []).notes.values()
            self._margin_columns[design] = {
                each: np.concatenate([piece[each] for piece in pieces]) for each in pieces[0]
            }
        return self._margin_columns[design][name]


def _tally(values: Codes) -> zip[tuple[Any, Any]]:
    return zip(*np.unique(values, return_counts=True), strict=True)
