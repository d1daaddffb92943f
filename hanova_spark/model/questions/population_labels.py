"""Warnings for a population whose labels do not match the fit's.

New labels are usual, since a survey misses small areas. One is in doubt if it stands for a total,
or if it has too many people for the survey to have missed them all.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hanova_spark.core.cells import n
from hanova_spark.core.errors import HanovaWarning
from hanova_spark.core.expr import column, where
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import Term
from hanova_spark.io.text.totals import is_total
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions import positions
from hanova_spark.model.questions.far_values import percent
from hanova_spark.model.questions.weighted_means import share

EXAMPLES = 3
LEAST_EXPECTED = 3.0  # respondents, of whom a survey would seldom miss all
LARGE_SHARE = 0.15  # of the people. One new label with more is no small area
# These may be names too, as All Saints is, so they count only if they have many people.
MAYBE_TOTAL = re.compile(r"\btotals?\b|^(all|both|overall)\b", re.IGNORECASE)


@dataclass(frozen=True)
class _Mismatch:
    """Of one factor. Shares are of the population's people, or else of the fit's weight."""

    name: str
    new: dict[str, float]  # the shares of the largest labels that the fit lacks
    new_count: float  # of all such labels
    new_share: float
    lacking: list[str]  # the largest labels of the fit that the population lacks
    lacking_share: float
    respondents: float

    @property
    def largest(self) -> float:
        return max(self.new.values())

    @property
    def is_beyond_chance(self) -> bool:
        """Would the largest new label have had respondents, were it sampled like the others?"""
        matched = self.respondents * (1 - self.lacking_share)
        expected = matched * self.largest / max(1 - self.new_share, self.largest)
        return expected > LEAST_EXPECTED + 2 * math.log(self.new_count)

    @property
    def is_recoded(self) -> bool:
        if self.new_share > 0.9 and self.lacking_share > 0.5:
            return True
        return self.lacking_share > self.new_share / 10 and self.is_beyond_chance

    @property
    def named_totals(self) -> list[str]:
        return [
            label
            for label, part in self.new.items()
            if is_total(label) or (part > LARGE_SHARE and MAYBE_TOTAL.search(label))
        ]

    def doubt(self) -> str | None:
        totals = self.named_totals
        if not totals and not self.is_recoded and self.is_beyond_chance:
            # As many people as all the other labels have, as in a row for the whole country.
            totals = [label for label, part in self.new.items() if abs(part - 0.5) < 0.0025]
        if totals:
            return (
                f"The population's column {self.name!r} has {_listed(totals)}, which the fit never "
                f"saw, for {percent(sum(self.new[label] for label in totals))} of the people. "
                "Those rows look like totals, which count the same people again. Remove them."
            )
        finding = (
            f"The population's column {self.name!r} has labels that the fit never saw, such as "
            f"{_listed([*self.new])}, for {percent(self.new_share)} of the people. They get no "
            f"effect of {self.name!r}."
        )
        if self.is_recoded:
            return (
                f"{finding} The fit has {_listed(self.lacking)}, which the population lacks. If "
                "the column is coded differently, give both tables the same labels."
            )
        if self.largest > LARGE_SHARE and self.is_beyond_chance:
            return f"{finding} Recode those rows, or remove them if the survey did not cover them."
        return None


def check(model: Model, rows: Frame) -> None:
    """``rows`` has some of the factors' labels, and each row's ``share`` of the people."""
    columns = model.summary.options.factors.columns
    lacking = {label: "nothing" for label in columns.values() if label not in rows.columns}
    rows = rows.assign(nothing=math.nan).with_labels(**lacking)
    found = [each for each in _mismatches(model, rows) if columns[each.name] not in lacking]
    if any(each.named_totals for each in found):  # such a row leaves its other labels blank
        found = [each for each in found if [*each.new] != [""]]
    for doubt in filter(None, (each.doubt() for each in found)):
        warnings.warn(doubt, HanovaWarning, stacklevel=6)


def _mismatches(model: Model, rows: Frame) -> Iterator[_Mismatch]:
    """All factors share two aggregates, of which the second is needed only for new labels."""
    summary = model.summary
    factors = summary.options.factors
    labels = factors.labels
    counts_people = summary.family.has_classes and not summary.options.spec.has_survey_weights
    cells = rows.sum_by(labels, share=share)
    margins = [
        cells.sum_by([label], share=share).assign(term=float(Term([factor]).id), near=0.0)
        for factor, label in enumerate(labels)
    ]
    for factor in summary.options.spec.ordered_factors:  # a new value near the others is usual
        placed = positions.with_positions(model, margins[factor], factor)
        margins[factor] = placed.assign(near=positions.is_near(factor))
    known = model.tables["levels"].assign(term=1.0 * column("term")).select("term", *labels, "n")
    levels = known.union(*margins).sum_by(["term", *labels], share=share, n=n, near=column("near"))
    is_new, is_lacking = n.equals(0) * (1 - column("near")), share.equals(0)
    sums = levels.sum_by(
        ["term"], people=share, weight=n, new=is_new * share, lacking=is_lacking * n, count=is_new
    )
    of_term = {each["term"]: each for each in sums.records() if each["new"]}
    if not of_term:
        return
    unmatched = levels.where(is_new + is_lacking).assign(
        is_new=is_new, smallness=0 - where(is_new, share, n)
    )
    ranked = unmatched.numbered("place", ["term", "is_new"], ["smallness"])
    largest = ranked.where(column("place") < EXAMPLES + 1).sorted("place").records()
    for factor, (name, label) in enumerate(factors.columns.items()):
        if (totals := of_term.get(Term([factor]).id)) is None:
            continue
        own = [row for row in largest if row["term"] == totals["term"]]
        yield _Mismatch(
            name,
            new={row[label]: row["share"] / totals["people"] for row in own if row["is_new"]},
            new_count=totals["count"],
            new_share=totals["new"] / totals["people"],
            lacking=[row[label] for row in own if not row["is_new"]],
            lacking_share=totals["lacking"] / totals["weight"],
            respondents=max(summary.rows, totals["weight"] if counts_people else 0),
        )


def _listed(labels: Sequence[str]) -> str:
    return ", ".join(map(repr, labels))
