"""An engine over packed cells. Subclasses say where the blocks are."""

from __future__ import annotations

import hashlib
import itertools
import math
import weakref
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hanova_spark.core.expr import Design, Expr, Floats, as_expr, column, find, stored
from hanova_spark.core.protocol import Frame, Sparse, Suitability
from hanova_spark.core.terms import Term
from hanova_spark.engines.matrices import symmetric
from hanova_spark.engines.packed import tasks
from hanova_spark.engines.packed.driver import (
    DriverPass,
    HeldMargins,
    Reads,
    Reduced,
    known_branch_sums,
)
from hanova_spark.engines.packed.elimination.shared import SharedSystem
from hanova_spark.engines.packed.elimination.suitability import suitability
from hanova_spark.engines.packed.elimination.task import Factorise
from hanova_spark.engines.packed.packing import Block, Packing
from hanova_spark.engines.packed.passes import KEPT, Context, Layout, Output, Stored
from hanova_spark.frames.local.frame import LocalFrame


class PackedEngine(ABC):
    def __init__(self, packing: Packing, driver_margins: float) -> None:
        """A design with more than ``driver_margins`` leaves its owned margins with the blocks."""
        self.packing = packing
        self._names = (f"{KEPT}{serial}" for serial in itertools.count())
        self._in_use: weakref.WeakValueDictionary[str, Stored] = weakref.WeakValueDictionary()
        self._margins: dict[Design, HeldMargins] = {}
        self._counts: dict[Term, int] = {}  # of margins
        self._inverses: MutableMapping[Expr, Stored] = weakref.WeakKeyDictionary()
        self._systems: MutableMapping[Expr, SharedSystem] = weakref.WeakKeyDictionary()

        parts = [f"margins_{number}" for number in range(len(packing.designs))]
        census = self._reduce(tasks.Census(len(parts)), Reads(parts), ["min", "min"])
        keys = census.positions
        terms, first_blocks = census.sums.T.astype(np.int64)
        # A cycle would keep the blocks in memory until the next collection.
        reduce = partial(type(self)._reduce, weakref.proxy(self))
        for number, design in enumerate(packing.designs):
            shared = np.isin(terms, design.ids)
            owned = {block: Counter(note[number]) for block, note in census.notes.items()}
            counts = Counter(dict(zip(*np.unique(terms[shared], return_counts=True), strict=True)))
            for each in owned.values():
                counts.update(each)
            ends = np.cumsum([shared.sum(), *(each.total() for each in owned.values())]).tolist()
            starts = dict(zip(owned, ends, strict=False)) if ends[-1] <= driver_margins else None
            layout = Layout(number, keys[shared], starts, ends[-1 if starts else 0])
            by_term = [int(counts[each]) for each in design.ids]
            self._margins[design] = HeldMargins(
                design, layout, by_term, terms[shared], first_blocks[shared], reduce, packing.orders
            )
            self._counts.update(zip(design.terms, by_term, strict=True))
        layouts = [(m.layout.owned_starts, m.layout.driver_rows) for m in self._margins.values()]
        self.layout = hashlib.sha256(
            repr((packing, list(census.notes), layouts)).encode()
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
        return self._margins[design].counts

    def suits_elimination(self, design: Design, cells: int) -> Suitability:
        shared = len(self._margins[design].shared_terms)
        if self.packing.lead in self.packing.orders:
            return Suitability("every factor is ordered")
        return suitability(design, self.packing.lead, self._counts, shared, cells)

    def run(
        self, keep: Sequence[Expr] = (), totals: Sequence[Expr] = ()
    ) -> tuple[list[Expr], list[Floats]]:
        # A fit that was resumed has yet to make its factor.
        for factor in find([*keep, *totals], "factor"):
            if factor not in self._systems and factor not in totals:
                assert factor.design is not None
                self.run([factor.design.margin_sums(factor.args[0])], [factor])
        scatters = find([*keep, *totals], "scatter")
        factors = [expr for expr in totals if expr.op == "factor"]
        far_keep = [expr for expr in keep if not self._on_driver(expr)]
        far_totals = [expr for expr in totals if not self._on_driver(expr)]
        names = [next(self._names) for _ in keep]
        here = self._driver_pass()

        from_blocks: dict[Expr, Floats] = {}
        remote = None
        weights = [arg for factor in factors for arg in factor.args]
        if far := [*scatters, *far_keep, *far_totals, *weights]:
            context, reads = self._context(far, here)
            step = tasks.Step(context, scatters, far_keep, far_totals)
            keeps = names if far_keep else []
            if factors:
                reduced = self._factorise(step, reads, keeps, *factors)
            else:
                reduced = self._reduce(step, reads, step.hows, keeps)
            here.scattered, here.reduced_branch_sums, from_blocks = step.results(
                reduced.positions, reduced.sums, reduced.notes
            )
            remote = reduced.remote

        kept = []
        for name, expr in zip(names, keep, strict=True):
            held = None if expr.design is None else here.over(expr.design).full(expr)
            branch_sums = here.reduced_branch_sums.get(expr)
            self._in_use[name] = handle = Stored(name, held, remote, branch_sums)
            kept.append(stored(handle, expr))
        return kept, [np.asarray(from_blocks.get(each, 0.0) + here.total(each)) for each in totals]

    def export(self, vectors: Sequence[Expr]) -> dict[str, Frame]:
        if vectors[0].design is None:
            return {}
        return {"driver": as_table([vector.detail.held for vector in vectors])}

    def restore(self, tables: Mapping[str, Frame], like: Sequence[Expr]) -> list[Expr]:
        parts = from_table(tables["driver"], like) if "driver" in tables else [None] * len(like)
        handles = [Stored(next(self._names), part) for part in parts]
        self._in_use.update({handle.name: handle for handle in handles})
        return [stored(handle, vector) for handle, vector in zip(handles, like, strict=True)]

    def gram(self, design: Design, values: Expr, weights: Expr) -> tuple[list[Sparse], Floats]:
        (sums,), _ = self.run(keep=[design.margin_sums(values)])
        size = self._margins[design].layout.driver_rows
        context, reads = self._context([design.margin_sums(weights)])
        entries = self._reduce(tasks.Gram(context, design, weights), reads, ["sum"] * weights.width)
        i, j = np.divmod(entries.positions, size)
        return [symmetric(i, j, values, size) for values in entries.sums.T], sums.detail.held[:, 0]

    def correlation_root(self, design: Design) -> Sparse:
        return self._margins[design].chains.root_matrix()

    def margin_table(self, design: Design, **values: Expr) -> Frame:
        margins = self._margins[design]
        gathers = {name: design @ value for name, value in values.items()}
        context, reads = self._context(list(gathers.values()))
        parts = [*reads.parts, "labels", f"margins_{margins.layout.number}"]
        task = tasks.MarginRows(context, design, gathers, margins.first_blocks)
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

    def _factorise(
        self, step: tasks.Step, reads: Reads, keeps: Sequence[str], factor: Expr
    ) -> Reduced:
        Z, lead = factor.design, self.packing.lead
        assert Z is not None
        margins = self._margins[Z]
        number = margins.layout.number
        parts = sorted({*reads.parts, "labels", f"index_{number}", f"margins_{number}"})
        name = next(self._names)
        others = {
            J[0]: n for J, n in self._counts.items() if J.order == 1 and lead not in J
        }.values()
        task = Factorise(step, factor, lead, math.prod(map(float, others)), self.packing.orders)
        reduced = self._reduce(task, Reads(parts, reads.stored), step.hows, [*keeps, name])
        self._in_use[name] = self._inverses[factor] = Stored(name, None, reduced.remote)
        ids = margins.shared_terms
        end, self._systems[factor] = task.results(
            reduced.positions, reduced.sums, ids, margins.chains.head(len(ids))
        )
        return replace(reduced, positions=reduced.positions[:end], sums=reduced.sums[:end])

    def _on_driver(self, expr: Expr) -> bool:
        if expr.design is None:
            return False
        is_held = self._margins[expr.design].layout.owned_starts is not None
        return is_held or expr.op in ("factor", "moments")

    def _driver_pass(self) -> DriverPass:
        return DriverPass(self._margins, self._open_sums, self._systems)

    def _open_sums(self, node: Expr) -> Floats:
        """From earlier passes if they tell, and otherwise from one more."""
        vector = node.args[0]
        assert vector.design is not None
        if (branch_sums := known_branch_sums(vector)) is None:
            size = vector.design.rebalanced_size(vector, node.detail, plus=as_expr(0.0))
            (kept,), _ = self.run(keep=[vector], totals=[size])
            branch_sums = kept.detail.branch_sums
        return branch_sums

    def _context(
        self, exprs: Sequence[Expr], here: DriverPass | None = None
    ) -> tuple[Context, Reads]:
        here = here or self._driver_pass()
        gathers, scatters = find(exprs, "gather"), find(exprs, "scatter")
        used = {node.detail.design for node in [*gathers, *scatters]} | {e.design for e in exprs}
        layouts = {
            design: margins.layout for design, margins in self._margins.items() if design in used
        }
        gathered = {each: here.over(each.detail.design).full(each.args[0]) for each in gathers}
        moves = {}
        open_keys = None
        for node in [*find(exprs, "rebalanced"), *find(exprs, "rebalanced_size")]:
            if node.design is not None and not self._on_driver(node):
                open_keys = self._margins[node.design].groups.open.keys
                if node.op == "rebalanced":
                    moves[node] = here.sums_and_moves(node)[1][: len(open_keys)]
        inverses = {factor: self._inverses[factor] for factor in find(exprs, "factor")}
        context = Context(layouts, gathered, moves, open_keys, inverses)
        return context, Reads(*context.needs(exprs))


def as_table(arrays: Sequence[Floats]) -> LocalFrame:
    values = np.hstack(arrays)
    columns = {f"value_{j}": values[:, j] for j in range(values.shape[1])}
    return LocalFrame({"row": np.arange(len(values)), **columns}, len(values))


def from_table(table: Frame, like: Sequence[Expr]) -> list[Floats]:
    saved = LocalFrame({}, 0).fetch(table).sorted("row")
    values = np.column_stack([saved.data[name] for name in saved.columns[1:]])
    parts = np.hsplit(values, np.cumsum([vector.width for vector in like])[:-1])
    return [np.ascontiguousarray(part) for part in parts]
