"""Level identity: the text that stands for a factor's value, whatever type it arrived in.

Saved models hold these labels, so the rules can never change for a format version. The patterns
are written to mean the same to Python, Java and RE2.
"""

from __future__ import annotations

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

MISSING = ""

SPACES = " \t\r\n\u00a0"
SPACE = f"[{SPACES}]"
TRIM = f"^{SPACE}+|{SPACE}+$"
_DATE, _TIME = "([0-9]{4}-[0-9]{2}-[0-9]{2})", "([0-9]{2}:[0-9]{2}:[0-9]{2})"

# Applied in order to trimmed text. Each maps a usual way of writing a typed value to one spelling.
REWRITES = (
    (r"^(-?(?:0|[1-9][0-9]*))\.0+$", r"\1"),
    (r"^-0$", "0"),
    (r"^(?:True|TRUE)$", "true"),
    (r"^(?:False|FALSE)$", "false"),
    (rf"^{_DATE}[T ]{_TIME}(?:(\.[0-9]*[1-9])0*|\.0+)?(?:Z|\+00(?::?00)?)?$", r"\1 \2\3"),
    (rf"^{_DATE} 00:00:00$", r"\1"),
)

# Text that this does not match is its own label, which spares most values the rules above.
NEEDS_WORK = r"[^ -~]|^ | $|\.0+$|^-0$|^(?:True|TRUE|False|FALSE)$|:[0-9][0-9]:"

MOMENT = r"^[0-9]{4}-[0-9]{2}(-[0-9]{2}([T ][0-9]{2}:[0-9]{2}(:[0-9]{2}([.][0-9]+)?)?)?)?$"
# A month and a day as warehouses write them, such as 202503 and 20250331.
_YEAR = "((?:18|19|20|21)[0-9]{2}|9999)"
DASHES = ((f"^{_YEAR}([0-9]{{2}})$", r"\1-\2"), (f"^{_YEAR}([0-9]{{2}})([0-9]{{2}})$", r"\1-\2-\3"))

# The same for numbers: which text is one, and which text means that it is missing.
NUMBER = r"^[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?$"
NUMBER_WORDS = {"true": 1.0, "false": 0.0}
MISSING_WORDS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>")


def label(value: Any) -> str:
    if value is None:
        return MISSING
    if isinstance(value, float | np.floating):
        return _float_label(value)
    if isinstance(value, Decimal):
        text = MISSING if value.is_nan() else format(value, "f")
        return label(text.rstrip("0").rstrip(".") if "." in text else text)
    if isinstance(value, dt.datetime) and value.tzinfo is not None:
        value = value.astimezone(dt.UTC).replace(tzinfo=None)
    if isinstance(value, dt.timedelta):
        return _duration_label(value)
    if isinstance(value, bytes):
        value = value.decode("utf-8")
    text = unicodedata.normalize("NFC", re.sub(TRIM, "", str(value)))
    return rewrite(text, REWRITES)


def rewrite(text: str, rules: Iterable[tuple[str, str]]) -> str:
    for pattern, replacement in rules:
        text = re.sub(pattern, replacement, text)
    return text


def days_of(text: str) -> float:
    """Since 1970, if the label is a ``MOMENT`` on a day that exists, with ``DASHES`` or without."""
    if not re.match(MOMENT, text := rewrite(text, DASHES)):
        return math.nan
    try:
        day = dt.date.fromisoformat(f"{text}-01"[:10])
    except ValueError:
        return math.nan
    hours, minutes, seconds = (float(part or 0) for part in (text[11:13], text[14:16], text[17:]))
    return (day - dt.date(1970, 1, 1)).days + (hours * 3600 + minutes * 60 + seconds) / 86400


def _duration_label(value: dt.timedelta) -> str:
    """As Python writes it. pandas has a way of its own, and three more digits."""
    text = str(dt.timedelta(value.days, value.seconds, value.microseconds))
    if nanoseconds := getattr(value, "nanoseconds", 0):
        text += f"{'' if value.microseconds else '.000000'}{nanoseconds:03}"
    return text


def _float_label(value: float | np.floating) -> str:
    if not math.isfinite(value):
        return MISSING if math.isnan(value) else str(float(value))
    if value == int(value) and abs(int(value)) < 2**63:
        return str(int(value))
    return np.format_float_positional(value, trim="-")
