"""The arguments that the commands that write a model share."""

from __future__ import annotations

from types import SimpleNamespace
from typing import TYPE_CHECKING

from hanova_spark.cli.arguments import switch
from hanova_spark.cli.runtime import Runtime
from hanova_spark.core import parsers
from hanova_spark.core.options.option import Option

if TYPE_CHECKING:
    from hanova_spark.model.fitting.checkpoints import Checkpoints


BATCH_ID = Option(
    "batch_id",
    None,
    parsers.name,
    "ID",
    "a name for this batch of rows, so that it is never added twice",
)
DATE = Option("date", None, parsers.day, "YYYY-MM-DD", "the date of these rows, for --half-life")
KEEP = Option("keep", None, parsers.whole(1), "N", "delete all but the latest N versions")
CHECKPOINT = Option(
    "checkpoint", None, parsers.name, "DIR", "save progress here, and resume from it after a crash"
)
ALLOW_UNCONVERGED = switch("allow_unconverged", "save the model even if it did not converge")
SAVING = (DATE, KEEP, CHECKPOINT, ALLOW_UNCONVERGED)


def checkpoints_of(args: SimpleNamespace, runtime: Runtime) -> Checkpoints | None:
    from hanova_spark.model.fitting.checkpoints import Checkpoints

    return None if args.checkpoint is None else Checkpoints(args.checkpoint, runtime.spark)
