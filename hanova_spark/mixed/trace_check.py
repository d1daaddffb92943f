"""Whether to trust an elimination's traces, which take Ŝ for the shared margins' true matrix S."""

from __future__ import annotations

import logging
from dataclasses import dataclass

from hanova_spark.core.expr import as_expr
from hanova_spark.core.hashing import signs
from hanova_spark.core.passes import step
from hanova_spark.mixed.henderson import Henderson, Response

log = logging.getLogger(__name__)

PROBES = 4
MOST_MISMATCH = 0.1
MOST_UNCHECKED, MOST_ROUNDS = 4, 15


@dataclass
class TraceCheck:
    seed: int
    rounds: int = 0
    has_measured: bool = False

    def doubt(self, model: Henderson, is_near: bool) -> str | None:
        """After each round. Ŝ is judged near the answer, or once it may be what hides that."""
        self.rounds += 1
        if self.rounds == MOST_ROUNDS:
            return "the variances do not settle"
        if self.has_measured or not (is_near or self.rounds == MOST_UNCHECKED):
            return None
        self.has_measured = True
        with step("check"):
            found = mismatch(model, self.seed)
        log.debug("The shared margins' equations have a mismatch of %.2g", found)
        return None if found < MOST_MISMATCH else "the largest factor is tied to the others"


def mismatch(model: Henderson, seed: int) -> float:
    """About Σ(1 − λ)⁴, over the eigenvalues λ of Ŝ⁻¹S.

    That is what two steps of a solve leave of a random residual. Each direction in which Ŝ is far
    too large adds about 1, as each level of a factor does if the lead is nested in it.
    """
    nothing = model.no_effects(PROBES)
    equations = model.equations(Response(nothing, as_expr(0.0)), nothing)
    r = model.elimination.shared("root", signs(model.Z.key, range(PROBES), seed, 3))
    for _ in range(2):
        r -= equations.times(equations.update(r, model.D))
        (r,), (sizes,) = model.solver.engine.run(keep=[r], totals=[equations.size(r, model.D)])
    return float(sizes.mean())
