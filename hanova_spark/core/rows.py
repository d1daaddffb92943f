"""From a user's table to checked rows under internal names, each a cell of its own."""

from __future__ import annotations

import logging

from hanova_spark.core.cells import STATISTICS, frequency, n, rows, ss
from hanova_spark.core.errors import counted
from hanova_spark.core.expr import Expr, column, where
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.passes import named_pass
from hanova_spark.core.protocol import Frame
from hanova_spark.core.row_checks import RowCounts, check_rows, is_used
from hanova_spark.core.table import Table

log = logging.getLogger(__name__)


def read_rows(table: Table, roles: Roles, reused: bool = False) -> tuple[Frame, RowCounts]:
    """The rows that count, each as a cell of its own. ``reused`` keeps them, to be read once."""
    labels = roles.label_sources()
    numbers = {
        "y": roles.response,
        "n": roles.weight,
        "frequency": roles.frequency,
        "variance": roles.variance,
        "known_noise": roles.rating_variance_column,
    }
    unchecked = table.read(labels, numbers)
    if roles.weight is None:
        unchecked = unchecked.assign(n=1.0)
    frame = unchecked.select(*labels, *(own for own in numbers if own in unchecked.columns))
    if reused:
        frame = frame.cached()

    def example(name: str, is_bad: Expr) -> object:
        source = table.find(name)
        found = unchecked.where(is_bad).select(source).limit(1).records()
        return found[0][source] if found else None

    with named_pass("check the rows", frame):
        counts = check_rows(frame, roles, example, table)
    if counts.missing_response:
        left_out = counted(counts.missing_response, "row")
        log.warning("Left out %s with no value in column %r.", left_out, roles.response)

    frame = frame.where(is_used(roles)).assign(rows=1.0, ss=0.0)
    extras = []
    if roles.variance is not None:
        frame = frame.assign(rows=n, ss=where(n > 1, (n - 1) * column("variance"), 0.0))
    if roles.frequency is not None:
        frame = frame.assign(n=frequency * n, rows=frequency * rows, ss=frequency * ss)
        extras.append("frequency")
    if roles.rating_variance_column is not None:
        frame = frame.assign(known_noise=n * column("known_noise"))
        extras.append("known_noise")
    return frame.select(*labels, *STATISTICS, *extras), counts
