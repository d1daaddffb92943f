"""Resuming a fit, without the solvers knowing.

A fit is a fixed sequence of engine runs, steered only by the totals that they return. So the totals
so far and the vectors still in use are its whole state. To resume, the fit starts again and is
answered from that record, which costs nothing, until it reaches the run where it stopped.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, Floats, stored
from hanova_spark.core.protocol import Engine

if TYPE_CHECKING:
    from hanova_spark.model.fitting.checkpoints import Checkpoints

_Run = tuple[list[Expr], list[Floats]]
WORK_BETWEEN_SAVES = 4  # times the cost of a save, so that saving adds at most a quarter


class RecordedEngine:
    """An engine whose runs are answered from a saved state, and then added to it."""

    def __init__(self, engine: Engine, checkpoints: Checkpoints, state: Mapping[str, Any]) -> None:
        self._engine, self._checkpoints = engine, checkpoints
        self._runs: list[list[list[float]]] = list(state["runs"])
        self._saved: dict[str, Any] = dict(state["vectors"])  # by the run that made them
        self._in_use: WeakValueDictionary[tuple[int, int], Expr] = WeakValueDictionary()
        self._position, self._next_save = 0, 0.0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)

    def run(self, keep: Sequence[Expr] = (), totals: Sequence[Expr] = ()) -> _Run:
        return self._recorded(lambda: self._engine.run(keep, totals), keep, totals)

    def apply(self, function: Callable[[Floats], Floats], vector: Expr, width: int) -> Expr:
        like = stored(None, vector, width)
        return self._recorded(
            lambda: ([self._engine.apply(function, vector, width)], []), [like], []
        )[0][0]

    def _recorded(
        self, compute: Callable[[], _Run], keep: Sequence[Expr], totals: Sequence[Expr]
    ) -> _Run:
        if self._position < len(self._runs):
            kept, sums = self._restore(keep), list(map(np.array, self._runs[self._position]))
            if [len(each) for each in sums] != [total.width for total in totals]:
                raise HanovaError(
                    f"The checkpoint is of another fit. Delete {self._checkpoints.root}."
                )
        else:
            if self._in_use and time.monotonic() >= self._next_save:
                self._save()
            kept, sums = compute()
            self._runs.append([each.tolist() for each in sums])
        self._in_use.update({(self._position, i): vector for i, vector in enumerate(kept)})
        self._position += 1
        return kept, sums

    def _restore(self, keep: Sequence[Expr]) -> list[Expr]:
        # A vector that was not saved was out of use by then, so it is never read.
        kept = [stored(None, expr) for expr in keep]
        if entry := self._saved.get(str(self._position)):
            tables = self._checkpoints.read_vectors(entry)
            restored = self._engine.restore(tables, [kept[i] for i in entry["positions"]])
            for i, vector in zip(entry["positions"], restored, strict=True):
                kept[i] = vector
        return kept

    def _save(self) -> None:
        start, in_use, saved = time.monotonic(), dict(self._in_use), {}
        for run, keys in groupby(sorted(in_use), key=lambda key: key[0]):
            positions = [i for _, i in keys]
            saved[str(run)] = self._saved.get(str(run)) or {
                "positions": positions,
                **self._checkpoints.write_vectors(
                    self._engine.export([in_use[run, i] for i in positions])
                ),
            }
        self._saved = saved
        self._checkpoints.write_state({"layout": self.layout, "runs": self._runs, "vectors": saved})
        self._next_save = time.monotonic() + WORK_BETWEEN_SAVES * (time.monotonic() - start)
