"""A fitted model: a summary and a few tables, which live in this process or on Spark."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from hanova_spark.core.expr import column
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import Term, label_columns, term_id
from hanova_spark.model.summary import Summary


@dataclass(frozen=True)
class Model:
    """docs/model-format.md lists the columns of the tables."""

    summary: Summary
    tables: Mapping[str, Frame]  # cells and levels; effects, unless all were skipped; perhaps units

    def beside(self, frame: Frame) -> Model:
        """The model with its tables where this frame lives."""
        return Model(self.summary, {name: frame.fetch(own) for name, own in self.tables.items()})

    def effects(self, term: Term) -> Frame:
        """A fitted term's labels, with each margin's ``effect``."""
        return _of_term(self.tables["effects"], term, "effect")

    def levels(self, factor: int) -> Frame:
        """A factor's known labels, each with its weight ``n``."""
        return _of_term(self.tables["levels"], (factor,), "n")


def _of_term(table: Frame, term: Term, value: str) -> Frame:
    return table.where(column("term").equals(term_id(term))).select(*label_columns(term), value)
