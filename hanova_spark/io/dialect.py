"""How a CSV file is written. Both readers take their settings from here."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Dialect:
    """The default is RFC 4180 in UTF-8. Every field is read as text, so 02134 keeps its zero."""

    delimiter: str = ","
    quote: str = '"'
    encoding: str = "utf-8"

    def arrow_options(self) -> dict[str, Any]:
        return {"delimiter": self.delimiter, "quote_char": self.quote, "newlines_in_values": True}

    def spark_options(self) -> dict[str, Any]:
        return {
            "header": True,
            "sep": self.delimiter,
            "quote": self.quote,
            "escape": self.quote,  # Spark's default is a backslash
            "encoding": self.encoding,
            "ignoreLeadingWhiteSpace": False,
            "ignoreTrailingWhiteSpace": False,
        }
