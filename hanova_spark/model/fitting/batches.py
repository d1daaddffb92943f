"""What a batch id remembers of its rows, so that a retry can be told from a correction."""

from __future__ import annotations

import logging
import math
import shlex
from collections.abc import Callable, Mapping
from dataclasses import replace

from hanova_spark.core.errors import HanovaError, counted
from hanova_spark.core.expr import Expr, apply, column
from hanova_spark.core.hashing import hashed, labels_key, uniform
from hanova_spark.core.options import Options
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.protocol import RawPooling
from hanova_spark.core.rows import Rows, read_for_fit
from hanova_spark.core.table import Table
from hanova_spark.frames.scope import scope
from hanova_spark.model.fitting.checkpoints import Checkpoints
from hanova_spark.model.fitting.training import read
from hanova_spark.model.summary.common import Fingerprint, Summary

log = logging.getLogger(__name__)

# Saved models hold fingerprints, so the way in which one is made can never change.
_SUMS = tuple(f"fingerprint_{i}" for i in range(3))
_DRAWS = 2**18  # whole numbers below this have exact sums, in any order, up to 34 billion rows


def read_batch(
    table: Table,
    options: Options,
    checkpoints: Checkpoints | None,
    further: Mapping[str, Expr] | None = None,
) -> tuple[Rows, Fingerprint]:
    """Both come from one read, so the fingerprint is of the very rows that are fitted."""
    sums = _sums(options.roles) | dict(further or {})
    found = read(_labelled(table, options.roles), options, checkpoints, further=sums)
    return found, _fingerprint(found)


@scope()
def fingerprint_of(table: Table, roles: Roles) -> Fingerprint:
    labelled = _labelled(table, roles)
    return _fingerprint(read_for_fit(labelled, roles, False, False, further=_sums(roles)))


def is_retry(summary: Summary, batch_id: str | None, read_table: Callable[[], Table]) -> bool:
    """Whether the model holds this batch. Other rows under its id are an error."""
    if batch_id is None or batch_id not in summary.batches:
        return False
    held = summary.fingerprints.get(batch_id)
    if held is None:
        log.info(
            "The model already holds batch %s, so nothing was changed. An older release added it "
            "and kept no record of its rows, so they were not compared with these.",
            batch_id,
        )
        return True
    given = fingerprint_of(read_table(), summary.options.roles)
    if given != held:
        raise HanovaError(
            f"The model already holds batch {batch_id}, with other rows: {difference(held, given)}."
            " Nothing was changed. If these rows are new, give them an id of their own. If they "
            "are to replace the old ones, go back to the version before that batch, as "
            f"'hanova rollback --before {shlex.quote(batch_id)}' does, and then add it and the "
            "later batches again."
        )
    log.info(
        "The model already holds batch %s, with the same rows, so nothing was changed.", batch_id
    )
    return True


def difference(then: Fingerprint, now: Fingerprint) -> str:
    had = f"it had {counted(then['rows'], 'usable row')}, and now has"
    return (
        f"{had} as many, with other values"
        if then["rows"] == now["rows"]
        else (f"{had} {now['rows']:,}")
    )


def _sums(roles: Roles) -> dict[str, Expr]:
    """They depend on labels and numbers alone, and not on the types or spellings in a file."""
    numbers = roles.number_sources
    # Engines hash a missing number differently. Adding 0 turns −0 into 0.
    values = [column(name).or_else(math.inf) + 0.0 for name, given in numbers.items() if given]
    row = hashed(labels_key(roles.label_sources()), *map(hashed, values))
    return {name: apply("floor", uniform(row, i) * _DRAWS) for i, name in enumerate(_SUMS)}


def _labelled(table: Table, roles: Roles) -> Table:
    """Spark pools rows before it makes their labels, which would be too late for the sums."""
    if not isinstance(table.frame, RawPooling):
        return table
    return replace(table, frame=table.read(roles.label_sources(), {}))


def _fingerprint(found: Rows) -> Fingerprint:
    digest = "".join(f"{round(found.totals[name]) % 2**24:06x}" for name in _SUMS)
    return {"rows": found.counts.used, "digest": digest}
