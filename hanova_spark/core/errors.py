"""What users are told when something is wrong."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from typing import Any

_ARGUMENTS: ContextVar[Mapping[str, str] | None] = ContextVar("arguments", default=None)
# A flag and perhaps its value. One that follows a quote or a slash is part of the user's own text.
_FLAG = re.compile(
    r"(?<![\w'\"/-])(--[a-z]+(?:-[a-z]+)*)"
    r"(?: (reml|hanova|binomial|poisson|gamma|tweedie|memory|sql|a,b,c|\d+(?:\.\d+)?)\b)?"
)


@contextmanager
def naming_arguments(arguments: Mapping[str, str]) -> Iterator[None]:
    """Messages are written with flags. Within this, they name each flag's Python argument."""
    token = _ARGUMENTS.set(arguments)
    try:
        yield
    finally:
        _ARGUMENTS.reset(token)


def spelled(message: str) -> str:
    """The message in the words of the interface that is in use."""
    arguments = _ARGUMENTS.get() or {}

    def as_argument(found: re.Match[str]) -> str:
        flag, value = found.groups()
        if flag not in arguments:
            return found[0]
        if value is None:
            return arguments[flag]
        literal = f'"{value}"' if value.isalpha() else value.replace("a,b,c", '["a", "b", "c"]')
        return f"{arguments[flag]}={literal}"

    return _FLAG.sub(as_argument, message)


class HanovaError(ValueError):
    """A mistake in the input or the options. It is a ``ValueError``.

    Parameters
    ----------
    *args
        The message, which names the cause and the remedy.

    Examples
    --------
    >>> from hanova_spark import HanovaError
    >>> from hanova_spark.sklearn import HanovaRegressor
    >>> try:
    ...     HanovaRegressor(max_order=0).fit([["a"], ["b"]], [1, 2])
    ... except HanovaError as error:
    ...     print(error)
    max_order must be a whole number, 1 or more; got 0.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*(spelled(arg) if isinstance(arg, str) else arg for arg in args))


class HanovaWarning(UserWarning):
    """The result stands, but it is probably not what was meant. It is a ``UserWarning``.

    It is issued for labels that look miscoded, for a factor that looks like an id, and for
    estimates outside the bounds that the data keeps to.

    Examples
    --------
    Here every row has a level of its own, so the factor looks like an id.

    >>> import warnings
    >>> from hanova_spark.sklearn import HanovaRegressor
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     model = HanovaRegressor().fit([[i] for i in range(30)], list(range(30)))
    >>> caught[0].category.__name__
    'HanovaWarning'
    """


class ConvergenceWarning(HanovaWarning):
    """A solver reached its limit of iterations before it reached the tolerance.

    The model is still returned. The message says which setting to change.

    Examples
    --------
    >>> import warnings
    >>> from hanova_spark.sklearn import HanovaRegressor
    >>> X = [["a", "x"], ["a", "y"], ["b", "x"], ["c", "y"]]
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     model = HanovaRegressor(lambdas=[1], max_iter=1).fit(X, [1, 5, 2, 9])
    >>> caught[0].category.__name__
    'ConvergenceWarning'
    """


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names nearest to a mistyped one."""
    names = list(known)
    folded = {other.casefold(): other for other in names}
    near = [repr(folded[match]) for match in get_close_matches(name.casefold(), folded, cutoff=0.5)]
    if near:
        return f"Did you mean {' or '.join(near)}?"
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return f"Choose from {', '.join(map(repr, names[:20]))}{more}."


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


class NotConverged(HanovaError):
    pass


class Rejected(HanovaError):
    """A nightly run stopped at a check of its data or of its candidate."""

    def __init__(self, message: str, findings: dict[str, Any]) -> None:
        super().__init__(message)
        self.findings = findings


def rows_changed(finding: str) -> HanovaError:
    return HanovaError(
        f"{finding} Spark reads the input again when an executor is lost, so it must give the same "
        "rows each time. A random sample, a limit or a table that is being written may not. "
        "Write the rows to Parquet, and fit that."
    )
