"""What the summaries of both methods share. A summary is saved, and shown, as strict JSON."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field, fields
from typing import Any, TypedDict

from hanova_spark.core.errors import counted
from hanova_spark.core.options import Options
from hanova_spark.core.parsers import json_safe
from hanova_spark.core.terms import Term
from hanova_spark.families.family import Family
from hanova_spark.mixed.record import RemlRecord, SlopeRecord


@dataclass(frozen=True)
class OrderRecord:
    """How the fit of one order of interaction went. The JSON lists these as "levels"."""

    order: int
    skipped: bool
    iterations: int
    converged: bool
    residuals: list[float]


class Fingerprint(TypedDict):
    """Of the rows of a batch that count: see model/fitting/batches.py."""

    rows: int
    digest: str


@dataclass(frozen=True, kw_only=True)
class Summary(ABC):
    options: Options
    engine: str
    rows: int
    rows_missing_response: int
    rows_zero_weight: int
    cells: int
    factor_levels: dict[str, int]
    margins: dict[Term, int]  # how many of each term's were observed
    grand_mean: float
    noise_variance: float | None
    harmonic_weight: float
    unconverged: list[str]  # the names of the solves that stopped short, if any
    notes: list[str]
    units: int | None = None
    unit_variance: float | None = None
    rating_variance: float | None = None
    batches: list[str] = field(default_factory=list)  # the ids of those that the model holds
    # By batch id. A batch that an older release added has none.
    fingerprints: dict[str, Fingerprint] = field(default_factory=dict)
    as_of: str | None = None  # the date of the latest, if they have dates
    # Each parent and child by name, where a row whose parent is blank takes its child's usual one.
    parents: list[list[str]] = field(default_factory=list)
    moments: dict[str, list[float]] = field(default_factory=dict)  # see core/moments.py

    @property
    @abstractmethod
    def fitted_terms(self) -> list[Term]:
        """Those that have rows in the table of effects."""

    @property
    @abstractmethod
    def has_cell_effects(self) -> bool:
        """Whether an observed cell adds an effect of its own to those of the fitted terms."""

    @property
    def family(self) -> Family:
        return self.options.spec.family

    @property
    def intercept(self) -> float:
        """What the effects are added to. For rates and counts it is on the link scale."""
        return self.grand_mean

    @property
    def slopes(self) -> SlopeRecord | None:
        return None

    @property
    def needed_numbers(self) -> dict[str, str]:
        """The user's name for each column of numbers that a prediction reads."""
        sources = self.options.roles.covariate_sources
        sloped = [name for name, _ in self.options.spec.slope_names]
        return {
            number: name
            for number, name in sources.items()
            if number == "offset" or name in self.coefficients or name in sloped
        }

    @property
    def coefficients(self) -> dict[str, dict[str, float]]:
        """The slope of each covariate that was fitted, with its standard error."""
        names = self.options.spec.covariates
        slopes = self.slopes
        if slopes is None:
            return {}
        return {
            names[j]: {"estimate": slope, "std_error": math.hypot(*slopes.errors[j])}
            for j, slope in slopes.fitted.items()
        }

    @property
    def has_intervals(self) -> bool:
        return False

    @property
    def warm_start(self) -> RemlRecord | None:
        """What an update starts from."""
        return None

    def term_name(self, term: Term) -> str:
        return self.options.factors.term_name(term)

    def margin_count(self, term: Term) -> int:
        return self.margins[Term(term)]  # a copy has the margins of its factors

    @property
    def overdispersion(self) -> float | None:
        """α, for rates and counts."""
        return None

    def is_kept_with_cells(self, term: Term) -> bool:
        """Whether the term's effects are those of the table of cells."""
        return False

    def holder_of(self, term: Term) -> Term:
        """The term under which its effects are stored: another, if that groups the cells alike."""
        return term

    def is_absorbed(self, name: str) -> bool:
        """Whether the term has no effects because a fixed factor fits all that it could."""
        return False

    def stored_id(self, term: Term) -> int:
        """That of its rows in the table of effects."""
        return term.id

    @abstractmethod
    def _method_json(self) -> dict[str, Any]:
        """The keys that depend on the method, with a record of each order as "levels"."""

    @property
    def has_parts(self) -> bool:
        """Whether the model keeps the parts of its cells: see mixed/slopes.py."""
        return bool(self.warm_start and self.warm_start.split_cells and self.family.is_linear)

    @property
    def table_names(self) -> list[str]:
        optional = {"effects": bool(self.fitted_terms), "units": self.units is not None}
        optional["parts"] = self.has_parts
        return ["cells", "levels", *filter(optional.get, optional)]

    def unconverged_message(self) -> str:
        solving = self.options.solving
        return (
            f"The fit did not converge: {', '.join(self.unconverged)} stopped after "
            f"{counted(solving.max_iter, 'iteration')}, short of the tolerance "
            f"{solving.tol:g}. Raise --max-iter or loosen --tol."
        )

    def to_json(self) -> dict[str, Any]:
        options = self.options
        factors = options.factors
        record = {each.name: getattr(self, each.name) for each in fields(Summary)}
        del record["margins"]
        if options.roles.unit is None:
            for name in ("units", "unit_variance", "rating_variance"):
                del record[name]
        record |= {"options": options.to_json(), **self._method_json()}
        record["levels"] = [
            asdict(level)
            | {"margins": [self.margins[term] for term in terms]}
            | {"terms": {factors.term_name(term): self.stored_id(term) for term in terms}}
            for level, terms in zip(record["levels"], options.spec.terms_by_order, strict=True)
        ]
        heading = {
            "factors": factors,
            "response": options.roles.response,
            "factor_columns": factors.columns,
            "family": self.family.name,
            "dispersion": None if self.family.is_linear else self.noise_variance,
            "overdispersion": self.overdispersion,
            "coefficients": self.coefficients,
        }
        return json_safe(heading | record | {"converged": not self.unconverged})
