"""Keeping text in a CSV output from being run by the spreadsheet that opens it."""

from __future__ import annotations

import re
from dataclasses import replace

from hanova_spark.core.table import Table, input_columns
from hanova_spark.io.text.rewriting import Rewrite, rewritten, text_columns

# The openings are those that OWASP lists for CSV injection. Some programs trim spaces first.
_GUARD = Rewrite(
    like=r"^(?:[\t\r]|[ \n]*[-=+@＝＋－＠])",
    steps=[(r"^([\s\S])", r"'\1")],
    unless="^ *[-+](?:[0-9.,' \u00a0\u202f]*(?:[0-9][eE][-+]?[0-9]+)?%?|-*|[Ii]nf(?:inity)?) *$",
)


def guarded(table: Table) -> Table:
    """An apostrophe goes before each name or text that looks like a formula, and is no number."""
    texts = text_columns(table.frame) & set(input_columns(len(table.names)))
    frame = rewritten(table.frame, {name: (name, _GUARD) for name in sorted(texts)})
    names = tuple(
        f"'{name}" if re.search(_GUARD.like, name) and not re.search(_GUARD.unless, name) else name
        for name in table.names
    )
    return replace(table, names=names, frame=frame)
