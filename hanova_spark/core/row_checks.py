"""Which rows count, and the errors for those that are not valid."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hanova_spark.core.cells import frequency, n, y
from hanova_spark.core.errors import HanovaError, counted, spelled
from hanova_spark.core.expr import Expr, apply, as_expr, column, is_fractional, outside, where
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.protocol import Frame
from hanova_spark.core.table import Table
from hanova_spark.families.family import Column, Family, Fault

log = logging.getLogger(__name__)

size = column("size")  # the trials or the exposure
survey_weight, known_error = column("survey_weight"), column("known_error")

SURVEY_CURE = "give them with --survey-weight instead"
LEAST_SIZE, MOST_SIZE = 1e-60, 1e60  # of a survey weight or a standard error, which are squared


@dataclass(frozen=True)
class RowCounts:
    used: int
    missing_response: int
    zero_weight: int


def _answered(roles: Roles) -> Expr:
    has_response = 1 - y.is_missing()
    return has_response if roles.frequency is None else has_response * (1 - frequency.equals(0))


def _copies(roles: Roles) -> Expr:
    """How many rows each stands for. A frequency that is missing or out of range counts as 1."""
    if roles.frequency is None:
        return as_expr(1.0)
    return where((frequency > -1) * (frequency < 2**53), frequency, 1.0)


def is_used(roles: Roles) -> Expr:
    has_weight = _answered(roles) * (1 - n.equals(0))
    if roles.has_survey_weights:
        has_weight = has_weight * (1 - survey_weight.equals(0))
    return has_weight if roles.size is None else has_weight * (1 - size.or_else(0).equals(0))


def covariate_faults(sources: Mapping[str, str], family: Family) -> list[Fault]:
    faults = [
        Fault(name, "a finite number", outside(abs(column(internal)), 0))
        for internal, name in sources.items()
    ]
    if "offset" in sources:
        for name, rule, bad in family.offset_faults(Column(sources["offset"], column("offset"))):
            faults.append(Fault(name, f"{rule}; {logarithm_cure(family)}", bad))
    return faults


def require_std_errors(table: Table, roles: Roles) -> str | None:
    """For a question about new rows' noise, where no default could stand in for the column."""
    if roles.std_error is not None and not table.matches(roles.std_error):
        raise HanovaError(
            f"The model was fitted with --std-error, so the noise of new rows must be given too. "
            f"Add their standard errors as the column {roles.std_error!r}."
        )
    return roles.std_error


def logarithm_cure(family: Family) -> str:
    """For an offset that is not on the scale of the link."""
    if family.size_option == "exposure":
        return "for an exposure, give its logarithm, or fit it with --exposure in place of --offset"
    return f"for a rate, give its {family.scale}"


def _faults(roles: Roles) -> list[Fault]:
    variance, known_noise = column("variance"), column("known_noise")
    answered = _answered(roles)
    counts = is_used(roles)
    is_whole = apply("floor", _copies(roles)).equals(frequency)
    for_surveys = f"for survey weights, {SURVEY_CURE}"
    for_logarithms = "for a logarithm, give --offset in place of --exposure"
    faults = [
        (roles.frequency, f"a whole number, 0 or more; {for_surveys}", answered * (1 - is_whole)),
        (roles.response, "a finite number, or empty", counts * abs(y).equals(math.inf)),
        (roles.weight, "a finite number, 0 or more", answered * outside(n, 0)),
        (roles.variance, "a finite number, 0 or more", counts * (n > 1) * outside(variance, 0)),
        (
            roles.rating_variance_column,
            "a positive number",
            counts * outside(known_noise, 1e-300),
        ),
        (roles.survey_weight, "a finite number, 0 or more", answered * outside(survey_weight, 0)),
        (
            roles.std_error,
            "a finite number above 0; where a sample is too small to give one, use a standard "
            "deviation pooled over all rows, divided by the root of that sample's size",
            answered * (1 - (known_error > 0) * (known_error < math.inf)),
        ),
    ]
    in_range = f"between {LEAST_SIZE:g} and {MOST_SIZE:g}, so give them in another unit"
    for name, value in ((roles.survey_weight, survey_weight), (roles.std_error, known_error)):
        is_extreme = (value > 0) * (value < LEAST_SIZE) + (value > MOST_SIZE)
        faults.append((name, in_range, answered * is_extreme))
    if roles.variance is not None:
        faults.append((roles.weight, "a count, with --variance", counts * (n < 1)))
    if roles.trials is not None:
        is_part = (y > 0) * (size > 0) * (size < 1)
        faults.append((roles.trials, f"1 or more with a success; {for_surveys}", counts * is_part))
    if roles.exposure is not None:
        rule = f"a finite number, 0 or more; {for_logarithms}"
        faults.append((roles.exposure, rule, answered * (size < 0)))
    sizes = None if roles.size is None else Column(roles.size, size.or_else(0))
    of_family = roles.family.faults(Column(roles.response, y), sizes, roles.weight is not None)
    faults += [(name, rule, answered * bad) for name, rule, bad in of_family]
    for name, rule, bad in covariate_faults(roles.covariate_sources, roles.family):
        faults.append((name, rule, counts * bad))
    return [Fault(name, rule, bad) for name, rule, bad in faults if name is not None]


def tallies(roles: Roles) -> dict[str, Expr]:
    """What to sum over all rows for ``check_rows``."""
    copies = _copies(roles)
    are_counts = roles.exposure and not roles.family.is_amount
    return {
        "everything": copies,
        "answered": copies * _answered(roles),
        "used": copies * is_used(roles),
        **({"fractional": copies * is_fractional(y)} if are_counts else {}),
        **fault_tallies(_faults(roles)),
    }


def fault_tallies(faults: Sequence[Fault]) -> dict[str, Expr]:
    return {f"bad_{i}": bad for i, (_, _, bad) in enumerate(faults)}


def refuse_faults(
    faults: Sequence[Fault],
    totals: Mapping[str, float],
    table: Table,
    rows: Frame,
    response: str = "",
) -> None:
    """``rows`` has the table's columns and their numbers. It is read only to show a bad value."""
    for i, (name, rule, bad) in enumerate(faults):
        if count := totals[f"bad_{i}"]:
            source = table.find(name)
            found = rows.where(bad).select(source).limit(1).records()
            value = found[0][source] if found else None
            shown = "an empty value" if value is None or value == "" else repr(value)
            advice = table.advice(value, name == response)
            raise HanovaError(
                f"The column {name!r} has {counted(count, 'bad value')}, such as {shown}. "
                f"Each must be {rule}. Correct or remove those rows. {advice}".rstrip()
            )


def check_rows(totals: Mapping[str, float], roles: Roles, table: Table, rows: Frame) -> RowCounts:
    refuse_faults(_faults(roles), totals, table, rows, roles.response)
    nothing = "a weight of zero" if roles.size is None else f"no {roles.family.weight_name}"
    everything, answered, used = (
        round(totals[name]) for name in ("everything", "answered", "used")
    )
    if everything == 0:
        whose = "" if roles.frequency is None else f" whose {roles.frequency!r} is above 0"
        raise HanovaError(f"The input has no rows{whose}.")
    if used == 0:
        raise HanovaError(
            f"The input has no rows to use: of {everything:,}, {everything - answered:,} have no "
            f"value in column {roles.response!r} and {answered:,} have {nothing}."
        )
    if everything > answered:
        left_out = counted(everything - answered, "row")
        log.warning("Left out %s with no value in column %r.", left_out, roles.response)
    if roles.size is not None and answered > used:
        left_out = counted(answered - used, "row")
        log.warning("Left out %s with %s and no %ss.", left_out, nothing, roles.family.event)
    if fractional := totals.get("fractional"):
        doubt = "The column %r is not a whole number in %s. If it holds rates and not counts, "
        doubt += spelled("give the exposure with --weight in place of --exposure.")
        log.warning(doubt, roles.response, counted(fractional, "row"))
    return RowCounts(used, everything - answered, answered - used)
