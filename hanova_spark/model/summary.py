"""Everything about a fitted model but its tables. It is saved, and shown, as strict JSON."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from hanova_spark.core.mixed.components import component_names
from hanova_spark.core.mixed.record import RemlRecord
from hanova_spark.core.options import Options
from hanova_spark.core.parsers import json_safe
from hanova_spark.core.terms import Term, term_id


@dataclass(frozen=True)
class OrderRecord:
    order: int
    skipped: bool
    iterations: int
    converged: bool
    residuals: list[float]
    margins: list[int]  # for each of the level's terms


@dataclass(frozen=True)
class Component:
    name: str
    variance: float
    sd: float
    share: float  # of the variance of a row of weight 1


@dataclass(frozen=True)
class Summary:
    options: Options
    engine: str
    rows: int
    rows_missing_response: int
    rows_zero_weight: int
    cells: int
    factor_levels: dict[str, int]
    grand_mean: float
    noise_variance: float | None
    harmonic_weight: float
    lambdas: list[float]
    cell_lambda: float
    variances: list[float] | None
    ranks: list[float] | None
    levels: list[OrderRecord]
    unconverged: list[str]  # the names of the solves that stopped short, if any
    notes: list[str]
    cross_validation: dict[str, Any] | None = None
    units: int | None = None
    unit_variance: float | None = None
    rating_variance: float | None = None
    batches: list[str] = field(default_factory=list)  # the ids of those that the model holds
    as_of: str | None = None  # the date of the latest, if they have dates
    reml: RemlRecord | None = None

    def terms(self, level: OrderRecord) -> dict[Term, int]:
        """A level's terms, each with its number of margins."""
        terms = [term for term in self.options.model_terms if len(term) == level.order]
        return dict(zip(terms, level.margins, strict=True))

    @property
    def components(self) -> list[Component] | None:
        """How a row's variance splits over the terms, under REML."""
        if self.reml is None:
            return None
        names = component_names(self.options)
        variances = [*self.reml.term_variances, self.reml.cell_variance, self.reml.noise_variance]
        if self.unit_variance is not None and self.rating_variance is not None:
            names[-1:], variances[-1:] = (
                ["unit", "noise"],
                [self.unit_variance, self.rating_variance],
            )
        total = sum(variances) or 1.0
        return [Component(k, v, v**0.5, v / total) for k, v in zip(names, variances, strict=True)]

    @property
    def has_cell_step(self) -> bool:
        return self.cell_lambda < math.inf

    @property
    def table_names(self) -> list[str]:
        has_effects = not all(level.skipped for level in self.levels)
        return [
            "cells",
            "levels",
            *["effects"] * has_effects,
            *["units"] * (self.units is not None),
        ]

    def to_json(self) -> dict[str, Any]:
        options, record = self.options, asdict(self)
        for level, shown in zip(self.levels, record["levels"], strict=True):
            shown["terms"] = {options.term_name(term): term_id(term) for term in self.terms(level)}
        if options.unit is None:
            for name in ("units", "unit_variance", "rating_variance"):
                del record[name]
        if components := self.components:
            record["components"] = list(map(asdict, components))
        heading = {
            "factors": options.factors,
            "response": options.response,
            "factor_columns": options.factor_columns,
        }
        return json_safe(heading | record | {"converged": not self.unconverged})

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> Summary:
        parsed: dict[str, Any] = _known(cls, record) | {
            "options": Options.parse(record["options"]),
            "levels": [OrderRecord(**_known(OrderRecord, level)) for level in record["levels"]],
            "grand_mean": float(record["grand_mean"]),
            "lambdas": [float(penalty) for penalty in record["lambdas"]],
            "cell_lambda": float(record["cell_lambda"]),
            "reml": record.get("reml") and RemlRecord(**record["reml"]),
        }
        return cls(**parsed)


def _known(kind: type, record: Mapping[str, Any]) -> dict[str, Any]:
    return {spec.name: record[spec.name] for spec in fields(kind) if spec.name in record}
