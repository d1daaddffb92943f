"""What one night is to do, and the mistakes in that which would show only on a later night."""

from __future__ import annotations

import datetime as dt
import logging
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.options import Options
from hanova_spark.core.splitting import varies_within_cells
from hanova_spark.core.table import Table
from hanova_spark.frames.scope import scope
from hanova_spark.io.locating import is_table, without_steps
from hanova_spark.io.source import Source
from hanova_spark.io.targets import NEW_DELTA
from hanova_spark.model.fitting.training import read
from hanova_spark.model.fitting.updating import why_not_updatable
from hanova_spark.nightly.limits import Limits

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger(__name__)

SUBJECT = "This job's model"


@dataclass(frozen=True)
class Job:
    """The date has been put in the place of {date}."""

    date: dt.date  # also the batch's id
    batch: str
    only: Mapping[str, str]  # the conditions on the batch's rows
    done_file: str | None
    holdout: str
    to_score: str
    scores: str
    work: str
    model: str
    keep: int | None
    min_rows: int
    limits: Limits
    max_rmse_ratio: float
    guard_formulas: bool
    options: Mapping[str, Any]  # of the first fit; an update takes those that it may change

    def __post_init__(self) -> None:
        if not self._names_date(self.batch, *self.only.values()):
            raise HanovaError(
                f"The batch {self.batch} does not depend on the date, so each night would add the "
                "same rows again. Put {date} in its path, as in days/{date}.parquet or "
                "events/day={date}, or choose the day's rows with --only 'day={date}'."
            )

    @property
    def only_to_score(self) -> Mapping[str, str]:
        return self.only if self.to_score == self.batch else {}

    def only_in_scores(self, spark: SparkSession | None) -> dict[str, str]:
        """The conditions that pick the day out of a table of scores, if its path has none."""
        scores = self.scores.rstrip("/")
        is_bare = not (self._names_date(scores) or without_steps(Source(scores)).only)
        if not (is_bare and (scores.endswith(NEW_DELTA) or is_table(scores, spark))):
            return {}
        for path, given in [(self.to_score, self.only_to_score), (self.batch, self.only)]:
            only = {**dict(without_steps(Source(path)).only), **given}
            if self._names_date(*only.values()):
                return only
        raise HanovaError(
            f"The scores go to the table {scores}, and nothing says which of its rows are this "
            f"day's. Name a column for the date, as in {scores}/day={{date}}."
        )

    def _names_date(self, *texts: str) -> bool:
        """A scheduler may have written the date itself, as 20250331 or year=2025/month=3/day=31."""
        month, day = (rf"\D*({part:02}|{part}(?!\d))" for part in (self.date.month, self.date.day))
        return bool(re.search(f"{self.date.year}{month}{day}", " ".join(texts)))


@scope()
def check_first_day(day: Table, read_holdout: Callable[[], Table], options: Options) -> None:
    """Refuse, before it is fitted, a first model to which no second day could be added."""
    roles = options.roles
    if roles.family.is_linear or not roles.splitting_sources:  # see mixed/slopes.py
        return
    first = read(day, options, None)
    if varies_within_cells(first.frame, first.length, roles):
        raise HanovaError(why_not_updatable(SUBJECT, roles))
    # One day cannot show a value that changes between days, and the holdout only hints at it.
    other = read(read_holdout(), options, None)
    columns = [*roles.factors.labels, "n", *roles.splitting_sources]
    both = first.frame.select(*columns).union(other.frame.select(*columns))
    if varies_within_cells(both, first.length + other.length, roles):
        log.warning(why_not_updatable("If later days are like the holdout, the model", roles))
