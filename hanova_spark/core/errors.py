"""What users are told when something is wrong."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches


class HanovaError(ValueError):
    """A mistake in the input or the options. The message names the cause and the cure."""


class HanovaWarning(UserWarning):
    """The result stands, but probably is not what was meant."""


class ConvergenceWarning(HanovaWarning):
    """A solver stopped at its iteration limit, short of the tolerance."""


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
