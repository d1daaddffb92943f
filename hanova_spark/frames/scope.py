"""The work in hand: what it caches is freed when it ends, by success or by failure."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

log = logging.getLogger(__name__)

_CLEANUP: ContextVar[ExitStack] = ContextVar("cleanup")


@contextmanager
def scope() -> Iterator[None]:
    with ExitStack() as cleanup:
        cleanup.callback(_CLEANUP.reset, _CLEANUP.set(cleanup))
        yield


def free_afterwards(free: Callable[[], object]) -> None:
    _CLEANUP.get().callback(quietly, free)


def quietly(free: Callable[[], object]) -> None:
    # If Spark has stopped there is nothing left to free, and the first error is the one to show.
    try:
        free()
    except Exception:
        log.debug("Could not free cached data", exc_info=True)
