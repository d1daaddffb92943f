"""What the commands that write a model share."""

from __future__ import annotations

import logging
from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from hanova_spark.cli.arguments import switch
from hanova_spark.cli.runtime import Runtime
from hanova_spark.core import parsers
from hanova_spark.core.errors import NotConverged
from hanova_spark.core.options import Option
from hanova_spark.nightly.gate import Rejected

if TYPE_CHECKING:
    from hanova_spark.model.fitted import Model
    from hanova_spark.model.fitting.checkpoints import Checkpoints
    from hanova_spark.model.storage.store import ModelStore

log = logging.getLogger(__name__)

BATCH_ID = Option(
    "batch_id", None, parsers.name, "ID", "names these rows, so that they are never added twice"
)
DATE = Option("date", None, parsers.day, "YYYY-MM-DD", "the date of these rows, for --half-life")
KEEP = Option("keep", None, parsers.whole(1), "N", "delete all but the latest N versions")
CHECKPOINT = Option(
    "checkpoint", None, parsers.name, "DIR", "save progress here, and resume from it after a crash"
)
ALLOW_UNCONVERGED = switch("allow_unconverged", "save the model even if it did not converge")
SAVING = (DATE, KEEP, CHECKPOINT, ALLOW_UNCONVERGED)


def fit_and_save(
    fit: Callable[[Checkpoints | None], Model],
    save: Callable[[Model], int],
    checkpoints: Checkpoints | None,
    allow_unconverged: bool,
) -> tuple[Model, int]:
    """The model and its version. Until it is saved, its tables can be lost with the executors."""
    from hanova_spark.model.fitting.recovery import surviving_losses
    from hanova_spark.model.storage.store import VersionTaken

    def attempt() -> tuple[Model, int]:
        model = fit(checkpoints)
        _require_convergence(model, allow_unconverged)
        return model, save(model)

    if checkpoints is None:
        return surviving_losses(attempt, has_checkpoints=False)
    # The checkpoint is kept until the model is saved, or the fit has run its whole course.
    try:
        saved = surviving_losses(attempt, has_checkpoints=True)
    except (NotConverged, Rejected, VersionTaken):
        checkpoints.clear()
        raise
    checkpoints.clear()
    return saved


def checkpoints_of(args: SimpleNamespace, runtime: Runtime) -> Checkpoints | None:
    from hanova_spark.model.fitting.checkpoints import Checkpoints

    return None if args.checkpoint is None else Checkpoints(args.checkpoint, runtime.spark)


def _require_convergence(model: Model, allow_unconverged: bool) -> None:
    from hanova_spark.model.fitting.cautions import unconverged_message

    if model.summary.unconverged and not allow_unconverged:
        remedy = "Nothing was saved; --allow-unconverged saves it as it is."
        raise NotConverged(f"{unconverged_message(model.summary)} {remedy}")
    if model.summary.unconverged:
        log.warning(unconverged_message(model.summary))


def published(store: ModelStore, number: int, model: Model, keep: int | None) -> dict[str, Any]:
    """Announce a new version, drop old ones, and give the result for the run's summary."""
    from hanova_spark.model.storage.history import prune

    log.info("Saved version %d of %s", number, store.root)
    if keep is not None:
        prune(store, keep)
    return model.summary.to_json() | {"version": number}
