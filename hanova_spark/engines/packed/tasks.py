"""The kinds of pass over packed cells. Each is called with one block at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hanova_spark.core.expr import Design, Expr, Floats
from hanova_spark.core.terms import Term
from hanova_spark.engines.packed.packing import Block
from hanova_spark.engines.packed.passes import BlockPass, Context, Output, reduce_by_position
from hanova_spark.frames.local.codes import Codes, codes_of, compact, from_codes
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.frames.local.hashing import hash_text


@dataclass(frozen=True)
class Step:
    """A block's share of ``Engine.run``."""

    context: Context
    scatters: Sequence[Expr]
    keep: Sequence[Expr]  # only where the blocks hold their own margins
    totals: Sequence[Expr]  # over cells, or over such margins

    def __call__(self, block: Block) -> Output:
        this = BlockPass(self.context, block)
        cells = this.cells()
        shared = [this.scatter(scatter, cells.full(scatter.args[0])) for scatter in self.scatters]
        designs = {expr.design for expr in [*self.keep, *self.totals] if expr.design is not None}
        over = {None: cells} | {design: this.owned(design) for design in designs}
        totals = [over[total.design].total(total) for total in self.totals]
        kept = [np.ascontiguousarray(over[expr.design].full(expr)) for expr in self.keep]
        if not self.scatters:
            return Output(note=(totals, []), kept=kept)
        design = self.scatters[0].detail.design
        to_driver = [] if this.owned_rows(design) is None else list(this.scattered.values())
        return Output(this.shared_rows(design), np.hstack(shared), (totals, to_driver), kept)


@dataclass(frozen=True)
class Census:
    """Lists the shared margins, with their term and the first block to touch each."""

    designs: int

    def __call__(self, block: Block) -> Output:
        keys, terms, owned = [], [], []
        for i in range(self.designs):
            margins = block[f"margins_{i}"]
            count = margins["owned"]
            keys.append(margins["key"][count:])
            terms.append(margins["term"][count:])
            owned.append(
                dict(zip(*np.unique(margins["term"][:count], return_counts=True), strict=True))
            )
        distinct, first = np.unique(np.concatenate(keys), return_index=True)
        details = [np.concatenate(terms)[first], np.full(len(first), block["number"])]
        return Output(distinct, np.column_stack(details).astype(float), owned)


@dataclass(frozen=True)
class OwnedMargins:
    """Sends the terms and keys of the owned margins to a driver that holds their values."""

    part: str

    def __call__(self, block: Block) -> Output:
        margins = block[self.part]
        return Output(note={name: margins[name][: margins["owned"]] for name in ("term", "key")})


@dataclass(frozen=True)
class MarginLabels:
    """The hashes of the labels of a block's margins, with their rows on the driver."""

    context: Context
    design: Design

    def __call__(self, block: Block) -> Output:
        this = BlockPass(self.context, block)
        margins = this.margins(self.design)
        hashes = [(codes, hash_text(labels)) for codes, labels in block["labels"].values()]
        found = np.zeros((len(margins["term"]), max(map(len, self.design.terms))), np.int64)
        for term in self.design.terms:
            own = np.flatnonzero(margins["term"] == term.id)
            for place, factor in enumerate(term):
                codes, of_level = hashes[factor]
                found[own, place] = of_level[codes[margins["cell"][own]]]
        return Output(note=(this.driver_rows(self.design), found))


@dataclass(frozen=True)
class Gram:
    """The upper triangle of each Z'WZ, every entry at its position in the driver's matrix."""

    context: Context
    design: Design
    weights: Expr

    def __call__(self, block: Block) -> Output:
        this = BlockPass(self.context, block)
        size = self.context.layouts[self.design].driver_rows
        rows, Z = this.driver_rows(self.design), this.matrix(self.design)
        weights, parts = this.cells().full(self.weights), []
        for k, own in enumerate(np.eye(self.weights.width)):
            entries = (Z.T @ Z.multiply(weights[:, [k]])).tocoo()
            i, j = rows[entries.row], rows[entries.col]
            parts.append(Output((i * size + j)[i <= j], entries.data[i <= j, None] * own))
        return Output(*reduce_by_position(parts, ["sum"] * self.weights.width))


@dataclass(frozen=True)
class MarginRows:
    """A block's owned margins, and the shared ones that it was first to touch, with labels."""

    context: Context
    design: Design
    gathers: Mapping[str, Expr]
    first_blocks: Codes

    def __call__(self, block: Block) -> LocalFrame:
        this = BlockPass(self.context, block)
        is_first = self.first_blocks[this.shared_rows(self.design)] == block["number"]
        chosen = np.concatenate([np.ones(this.index(self.design).owned, bool), is_first])
        margins = this.margins(self.design)
        terms = margins["term"][chosen].astype(np.int64)
        labels = this.labels().take(margins["cell"][chosen])
        columns: dict[str, Codes | Floats] = {"term": terms}
        for factor, name in enumerate(labels.columns):
            own = compact(labels.data[name])
            in_term = Term.ids_include(terms, factor)
            columns[name] = from_codes(np.where(in_term, codes_of(own), -1), own.dictionary)
        for name, gather in self.gathers.items():
            columns[name] = this.coefficients(gather)[chosen, 0]
        return LocalFrame(columns, len(terms))


@dataclass(frozen=True)
class CellRows:
    context: Context
    values: Mapping[str, Expr]

    def __call__(self, block: Block) -> LocalFrame:
        this = BlockPass(self.context, block)
        cells = this.cells()
        return this.labels().with_columns({k: cells.full(v)[:, 0] for k, v in self.values.items()})
