"""Parsers for the values of options, which arrive as text, YAML or Python objects.

Each raises ``ValueError`` with the words for what it expected.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from typing import Any

Parser = Callable[[Any], Any]

# Quotes count only around a whole item, so that a name such as 5" pipe needs none.
_ITEM = re.compile(r'\s*"((?:[^"]|"")*)"\s*,|([^,]*),')


def name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise ValueError("a name")
    return str(value)


def names(value: Any) -> tuple[str, ...]:
    try:
        return tuple(name(item) for item in _items(value))
    except ValueError:
        raise ValueError('a list of names, such as a,b,c or a,"b, broad"') from None


def one_of(*choices: str) -> Parser:
    def parse(value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"one of {', '.join(choices)}")
        return value

    return parse


def number(expected: str, accept: Callable[[float], bool]) -> Parser:
    def parse(value: Any) -> float:
        try:
            parsed = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            parsed = math.nan
        if math.isnan(parsed) or not accept(parsed):
            raise ValueError(expected)
        return parsed

    return parse


def whole(least: int, most: int = 2**63 - 1) -> Parser:
    def parse(value: Any) -> int:
        text = str(value).strip().removesuffix(".0")
        if not text.removeprefix("-").isdecimal() or not least <= int(text) <= most:
            limit = "or more" if most == 2**63 - 1 else f"to {most}"
            raise ValueError(f"a whole number, {least} {limit}")
        return int(text)

    return parse


positive = number("a positive number", lambda value: 0 < value < math.inf)
non_negative = number("a finite number, 0 or more", lambda value: 0 <= value < math.inf)
fraction = number("a number between 0 and 1", lambda value: 0 < value < 1)
penalty = number("a number, 0 or more, or inf", lambda value: value >= 0)


def penalties(value: Any) -> tuple[float, ...]:
    try:
        return tuple(penalty(item) for item in _items(value))
    except ValueError:
        raise ValueError("one number (0 or more, or inf) for each order, such as 1,5") from None


def day(value: Any) -> date:
    try:
        return date.fromisoformat(str(value))
    except ValueError:
        raise ValueError("a date, such as 2025-03-31") from None


def word_or(words: tuple[str, ...], otherwise: Parser) -> Parser:
    def parse(value: Any) -> Any:
        if isinstance(value, str) and value in words:
            return value
        try:
            return otherwise(value)
        except ValueError as error:
            raise ValueError(f"{', '.join(words)}, or {error}") from None

    return parse


def json_safe(value: Any) -> Any:
    """The value with lists for tuples and "inf" for infinity, which strict JSON lacks."""
    if isinstance(value, Mapping):
        return {key: json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(item) for item in value]
    return "inf" if isinstance(value, float) and value == math.inf else value


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        found = _ITEM.findall(value + ",")
        return [quoted.replace('""', '"') or bare.strip() for quoted, bare in found]
    items = list(value) if isinstance(value, Iterable) else [value]
    if not items:
        raise ValueError
    return items
