"""How the equations are solved. These change an answer only within the tolerance, or by chance."""

from __future__ import annotations

from dataclasses import dataclass

from hanova_spark.core import parsers
from hanova_spark.core.options.option import option

ENGINES = ("auto", "memory", "blocks", "sql")


@dataclass(frozen=True)
class SolverSettings:
    solver: str = option(
        "cg",
        parsers.one_of("cg", "backfit"),
        "cg|backfit",
        "conjugate gradients, or the paper's update one block after another",
    )
    engine: str = option(
        "auto", parsers.one_of(*ENGINES), "|".join(ENGINES), "where the cells live during the fit"
    )
    tol: float = option(1e-6, parsers.fraction, "T", "the relative residual at which a level stops")
    max_iter: int = option(5000, parsers.whole(1), "N", "the most iterations for one level")
    seed: int = option(0, parsers.whole(0), "S", "seeds the rank probes, the folds and the draws")
