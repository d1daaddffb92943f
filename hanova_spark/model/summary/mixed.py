"""The summary of a fit of the mixed model."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import chain, repeat
from typing import Any

import numpy as np

from hanova_spark.core.ordering import REACH
from hanova_spark.core.terms import Chain, Slope, Term, TermCopy
from hanova_spark.families.family import Family
from hanova_spark.mixed.components import ABSORBED, takers
from hanova_spark.mixed.irls import SEPARATION
from hanova_spark.mixed.record import RemlRecord, SlopeRecord
from hanova_spark.mixed.reml import MAX_ROUNDS, ROUNDS
from hanova_spark.mixed.terms import CELL, NOISE, Component, RandomTerms
from hanova_spark.model.summary.common import OrderRecord, Summary


@dataclass(frozen=True)
class VarianceShare:
    name: str
    variance: float
    sd: float
    share: float  # of the variance of a row of weight 1; for rates and counts, of that of η
    included_in: str | None = None  # the one that took its variance, if they cannot be told apart
    fixed: bool = False  # its variance is then that between its levels' effects


@dataclass(frozen=True, kw_only=True)
class MixedSummary(Summary):
    reml: RemlRecord

    @cached_property
    def terms(self) -> RandomTerms:
        return RandomTerms.of(self.options.spec)

    @property
    def family(self) -> Family:
        return super().family.up_to(sum(self.reml.term_variances) + self.reml.cell_variance)

    @property
    def overdispersion(self) -> float | None:
        return None if self.family.is_linear or self.family.is_amount else self.reml.overdispersion

    @property
    def fitted_terms(self) -> list[Term]:
        return [term.factors for term in self.terms.terms]

    def term_name(self, term: Term) -> str:
        return self.terms.names.get(term) or super().term_name(term)

    @property
    def has_cell_effects(self) -> bool:
        return self.reml.cell_variance > 0

    @property
    def intercept(self) -> float:
        return self.grand_mean if self.reml.intercept is None else self.reml.intercept

    @property
    def slopes(self) -> SlopeRecord | None:
        return self.reml.slopes

    @property
    def has_intervals(self) -> bool:
        return bool(self.reml.mean_errors)

    @property
    def warm_start(self) -> RemlRecord:
        return self.reml

    def is_kept_with_cells(self, term: Term) -> bool:
        return term == self.options.factors.cell_term

    @property
    def components(self) -> list[VarianceShare]:
        """How a row's variance splits over the terms."""
        names = self.terms.names
        by_component = dict(zip(names, self.reml.variances.flat.tolist(), strict=True))
        noise = [("noise", by_component.pop(NOISE))]
        if self.options.spec.has_std_errors:  # a row of weight 1 would be one with an error of 1
            noise = [("noise", 1 / self.harmonic_weight)]
        if self.unit_variance is not None and self.rating_variance is not None:
            noise = [("unit", self.unit_variance), ("noise", self.rating_variance)]
        named = [(names[component], v) for component, v in by_component.items()]
        if self.family.is_linear:
            named += noise
        parts = {names[J]: self._part_that_varies(J) for J in self.options.spec.chains}
        total = sum(v * parts.get(name, 1.0) for name, v in named) or 1.0
        taken = {names[each]: names[taker] for each, taker in self._takers.items()}
        fixed = [term.is_fixed for term in self.terms.terms]
        return [
            VarianceShare(
                name, v, v**0.5, v * parts.get(name, 1.0) / total, taken.get(name), is_fixed
            )
            for (name, v), is_fixed in zip(named, chain(fixed, repeat(False)), strict=False)
        ]

    def _part_that_varies(self, term: Chain) -> float:
        """What all the levels of a main effect's chain have in common is no variation of rows."""
        count = self.margin_count(term)
        if term.order > 1 or count == 1:
            return 1.0
        steps = np.arange(1, count)
        return 1 - float(np.average(np.exp(-steps / (count - 1) / REACH), weights=count - steps))

    @property
    def slope_sds(self) -> dict[str, float]:
        """How much each random slope differs between its levels, per unit of its covariate."""
        spec, slopes = self.options.spec, self.slopes
        variances = self.reml.by_term(spec)
        return {
            self.term_name(J): variances[J] ** 0.5 / slopes.deviations[J.covariate]
            for J in spec.slopes
            if slopes
        }

    @cached_property
    def _takers(self) -> dict[Component, Component]:
        found = takers(self.notes, self.terms.names)
        for term in self.terms.fixed:
            if isinstance(term, TermCopy):  # a lone factor, whose levels are the cells
                found[CELL] = term
        return found

    def holder_of(self, term: Term) -> Term:
        cell = self.options.factors.cell_term
        taker = self._takers.get(CELL if term == cell else term)
        return taker if isinstance(taker, Term) else cell if taker == CELL else term

    def is_absorbed(self, name: str) -> bool:
        return any(note.startswith(ABSORBED.format(name)) for note in self.notes)

    def stored_id(self, term: Term) -> int:
        return next((J.id for J in self.terms.fixed if J.mask == term.id), term.id)

    def unconverged_message(self) -> str:
        if len(self.reml.moves) != MAX_ROUNDS:
            return super().unconverged_message()
        message = f"The fit did not converge: the variances still moved after {MAX_ROUNDS} rounds."
        if not self.family.is_linear and (offset := self.options.roles.offset):
            message += f" First check that the offset {offset!r} is a {self.family.scale}."
        if not self.family.is_linear:
            return f"{message} {SEPARATION}"
        return f"{message} Loosen --tol, or leave out terms that the table cannot tell apart."

    def _method_json(self) -> dict[str, Any]:
        """Every model has the keys of the paper's method, so they get their nearest equivalents."""
        reml = self.reml
        spec = self.options.spec
        orders = range(1, spec.order + 1)
        by_term = {J: v for J, v in reml.by_term(spec).items() if not isinstance(J, Slope)}
        of_order = [[v for term, v in by_term.items() if term.order == k] for k in orders]

        def penalty(variance: float) -> float:
            return reml.noise_variance / variance if variance > 0 else math.inf

        def record(order: int, is_fitted: bool) -> OrderRecord:
            moves = reml.moves if is_fitted else []
            converged = not is_fitted or ROUNDS not in self.unconverged
            return OrderRecord(order, not is_fitted, len(moves), converged, moves)

        return {
            "lambdas": [penalty(sum(variances)) for variances in of_order],
            "cell_lambda": penalty(reml.cell_variance),
            "variances": None,
            "ranks": None,
            "levels": [
                record(k, bool(variances)) for k, variances in zip(orders, of_order, strict=True)
            ],
            "cross_validation": None,
            "reml": asdict(reml),
            "components": list(map(asdict, self.components)),
            **({"slope_sds": self.slope_sds} if spec.slopes else {}),
        }
