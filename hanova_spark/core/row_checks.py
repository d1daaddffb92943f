"""Which rows count, and the errors for those that are not valid."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass

from hanova_spark.core.cells import frequency, n, y
from hanova_spark.core.errors import HanovaError, counted
from hanova_spark.core.expr import Expr, apply, as_expr, column, where
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.protocol import Frame
from hanova_spark.core.table import Table

log = logging.getLogger(__name__)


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
    return _answered(roles) * (1 - n.equals(0))


def _faults(roles: Roles) -> list[tuple[str, str, Expr]]:
    """Each column's name, what its values must be, and where they are not."""

    def outside(value: Expr, least: float) -> Expr:
        return 1 - (value < math.inf) * (1 - (value < least))

    variance, known_noise = column("variance"), column("known_noise")
    answered, counts = _answered(roles), is_used(roles)
    is_whole = apply("floor", _copies(roles)).equals(frequency)
    faults = [
        (roles.frequency, "a whole number, 0 or more", answered * (1 - is_whole)),
        (roles.response, "a finite number, or empty", counts * abs(y).equals(math.inf)),
        (roles.weight, "a finite number, 0 or more", answered * outside(n, 0)),
        (roles.variance, "a finite number, 0 or more", counts * (n > 1) * outside(variance, 0)),
        (
            roles.rating_variance_column,
            "a positive number",
            counts * outside(known_noise, 1e-300),
        ),
    ]
    if roles.variance is not None:
        faults.append((roles.weight, "a count, with --variance", counts * (n < 1)))
    return [(name, rule, bad) for name, rule, bad in faults if name is not None]


def tallies(roles: Roles) -> dict[str, Expr]:
    """What to sum over all rows for ``check_rows``."""
    copies = _copies(roles)
    return {
        "everything": copies,
        "answered": copies * _answered(roles),
        "used": copies * is_used(roles),
        **{f"bad_{i}": bad for i, (_, _, bad) in enumerate(_faults(roles))},
    }


def check_rows(totals: Mapping[str, float], roles: Roles, table: Table, rows: Frame) -> RowCounts:
    """``rows`` has the table's columns and their numbers. It is read only to show a bad value."""
    for i, (name, rule, bad) in enumerate(_faults(roles)):
        if count := totals[f"bad_{i}"]:
            source = table.find(name)
            found = rows.where(bad).select(source).limit(1).records()
            value = found[0][source] if found else None
            shown = "an empty value" if value is None or value == "" else repr(value)
            advice = table.advice(value) if name == roles.response else ""
            raise HanovaError(
                f"The column {name!r} has {counted(count, 'bad value')}, such as {shown}. "
                f"Each must be {rule}. Correct or remove those rows. {advice}".rstrip()
            )
    everything, answered, used = (
        round(totals[name]) for name in ("everything", "answered", "used")
    )
    if everything == 0:
        whose = "" if roles.frequency is None else f" whose {roles.frequency!r} is above 0"
        raise HanovaError(f"The input has no rows{whose}.")
    if used == 0:
        raise HanovaError(
            f"The input has no rows to use: of {everything:,}, {everything - answered:,} have no "
            f"value in column {roles.response!r} and {answered:,} have a weight of zero."
        )
    if everything > answered:
        left_out = counted(everything - answered, "row")
        log.warning("Left out %s with no value in column %r.", left_out, roles.response)
    return RowCounts(used, everything - answered, answered - used)
