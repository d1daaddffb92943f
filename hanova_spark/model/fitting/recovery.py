"""Doing work again when the executors that held its results are lost."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    pass

log = logging.getLogger(__name__)

Result = TypeVar("Result")
MAX_RESTARTS = 5


def surviving_losses(work: Callable[[], Result], has_checkpoints: bool) -> Result:
    """Spark rebuilds lost cells, but not coefficients or a model's tables. So do the work again."""
    restarts = 0
    while True:
        try:
            return work()
        except Exception as error:
            restarts += 1
            if not is_lost_with_executor(error) or restarts > MAX_RESTARTS:
                raise
        since = "the last checkpoint" if has_checkpoints else "the start (--checkpoint avoids that)"
        log.warning("An executor was lost with coefficients on it. Solving again from %s.", since)


def is_lost_with_executor(error: Exception) -> bool:
    return "Checkpoint block" in str(error)
