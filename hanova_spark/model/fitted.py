"""A fitted model: a summary and a few tables, which live in this process or on Spark."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache

from hanova_spark.core.expr import column
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import Term
from hanova_spark.model.summary.common import Summary


@dataclass(frozen=True)
class Model:
    """docs/model-format.md lists the columns of the tables."""

    summary: Summary
    tables: Mapping[str, Frame]  # cells and levels; effects, unless all were skipped; perhaps units

    def moved_to(self, frame: Frame) -> Model:
        """The model with its tables where this frame lives."""
        return Model(self.summary, _Fetched(self.tables, frame))

    def effects(self, term: Term, *columns: str) -> Frame:
        """A fitted term's labels, with each margin's ``effect`` and these further columns."""
        return _of_term(self.tables["effects"], term, "effect", *columns)

    def levels(self, factor: int) -> Frame:
        """A factor's known labels, each with its weight ``n``."""
        return _of_term(self.tables["levels"], Term([factor]), "n")


class _Fetched(Mapping[str, Frame]):
    """Moves a table when it is first used, since most questions need only some of them."""

    def __init__(self, tables: Mapping[str, Frame], place: Frame) -> None:
        self._tables = tables
        self._fetch = cache(lambda name: place.fetch(tables[name]))

    def __getitem__(self, name: str) -> Frame:
        return self._fetch(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)


def _of_term(table: Frame, term: Term, *values: str) -> Frame:
    wanted = [*term.labels, *values]
    return table.select("term", *wanted).where(column("term").equals(term.id)).select(*wanted)
