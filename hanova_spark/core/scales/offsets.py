"""An offset that lacks its logarithm.

Two Poisson likelihoods are compared. In one the events are in proportion to the offset, and in the
other to its exponential, as the model has it. With weights w, and the best rate for each,

    log ratio = Σ events · (ln offset − offset) − Σ events · ln(Σ w · offset / Σ w · exp(offset))
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from hanova_spark.core.cells import frequency, n, y
from hanova_spark.core.covariate_sums import offset
from hanova_spark.core.expr import Expr, as_expr, clip, column, exp, ln
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.row_checks import logarithm_cure, size
from hanova_spark.core.scales.evidence import Evidence, from_whole
from hanova_spark.families.family import MOST_LINK_OFFSET

LEAST_EVIDENCE = 5.0  # a log likelihood ratio, over the dispersion
# The gap is between the offset of a typical expected event and that of a typical real one.
ABSURD_GAP = 7.0  # no factor explains it
SURVIVAL_GAP = 3.0  # follow-up that ends at the event gives 1 or 2


def sums(roles: Roles) -> dict[str, Expr]:
    if roles.family.is_linear or not roles.offset:
        return {}
    copies = n * frequency if roles.frequency else n
    events, weight = copies * y, copies * size if roles.size else copies
    value = clip(offset, 0, MOST_LINK_OFFSET)
    return {
        "offsets": as_expr(1.0),
        "negative_offsets": offset < 0,
        "offsets_above_one": offset > 1,
        "logs_of_counts": (value > 0) * (value < 20) * (from_whole(exp(value)) < 1e-4),
        "events": events,
        "events_squared": events**2,
        "events_by_offset": events * value,
        "events_by_log": events * ln(value),
        "at_risk": weight,
        "plain_risk": weight * value,
        "raised_risk": weight * exp(value),
        "raised_by_offset": weight * exp(value) * value,
    }


def doubts(roles: Roles, evidence: Evidence) -> list[str]:
    if "offsets" not in evidence.totals or not _lacks_logarithm(roles, evidence):
        return []
    family = roles.family
    return [
        f"The offset {roles.offset!r} must be a {family.scale}, but the {family.event}s in "
        f"{roles.response!r} do not follow it as one, and it is never negative. It "
        f"probably lacks its logarithm: {logarithm_cure(family)}."
    ]


def _lacks_logarithm(roles: Roles, evidence: Evidence) -> bool:
    totals = evidence.totals
    count, events = totals["offsets"], totals["events"]
    if totals["negative_offsets"] or totals["logs_of_counts"] > count / 2:
        return False
    if not events or not totals["plain_risk"]:
        return False
    ratio = totals["events_by_log"] - totals["events_by_offset"]
    overall = ratio - events * math.log(totals["plain_risk"] / totals["raised_risk"])
    gap = totals["raised_by_offset"] / totals["raised_risk"] - totals["events_by_offset"] / events
    if gap > ABSURD_GAP:
        return overall > 0
    # A proportion levels off, so it is flatter than the exponential of a true log odds too.
    if roles.family.most < math.inf and totals["offsets_above_one"]:
        return False
    # An amount has a unit, so no dispersion is the least.
    least = 0.0 if roles.family.is_amount else 1.0
    least = LEAST_EVIDENCE * max(least, totals["events_squared"] / events - events / count)
    if overall < least or not (_events_grow(totals) or gap > SURVIVAL_GAP):
        return False

    def within(factors: Sequence[str]) -> float:
        """The same ratio, where each group has a rate of its own."""
        groups = evidence.summed_by(factors, "events", "plain_risk", "raised_risk")
        lost = column("events") * (ln(column("plain_risk")) - ln(column("raised_risk")))
        return ratio - groups.totals(lost=lost)["lost"]

    # Small groups may truly have high rates, as the oldest do. So like is compared with like.
    in_cells = within(evidence.factors)
    if abs(in_cells) > least:
        return in_cells > 0
    return all(within([factor]) > least for factor in evidence.factors)


def _events_grow(totals: Mapping[str, float]) -> bool:
    """Whether events in proportion to the offset are likelier than events that ignore it."""
    mean = totals["plain_risk"] / totals["at_risk"]
    return totals["events_by_log"] > totals["events"] * math.log(mean)
