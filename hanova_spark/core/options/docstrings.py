"""The parameter lists of docstrings, written from the declarations of the options."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Mapping

from hanova_spark.core.errors import spelled
from hanova_spark.core.options.option import Option

_TYPES = {
    **dict.fromkeys(("", "COLUMN", "NAME"), "str"),
    **dict.fromkeys(("K", "N", "S"), "int"),
    **dict.fromkeys(("P", "T", "V", "X", "PHI", "0.9"), "float"),
    **dict.fromkeys(("A,B,C", "A,B,A:B", "X,Z"), "list of str"),
    "auto|cv|paper|1,5,inf": '{"auto", "cv", "paper"} or list of float',
    "auto|20|inf": '"auto" or float',
}


def list_parameters(owner: type, options: Mapping[str, Option]) -> None:
    """Replace ``{parameters}`` in the class's docstring by a NumPy-style entry for each option.

    Call it within ``naming_arguments``, so that flags show as the interface's own arguments.
    """
    lines = []
    for name, option in options.items():
        kind = _TYPES.get(option.metavar) or "{" + json.dumps(option.metavar.split("|"))[1:-1] + "}"
        default = "optional" if option.default is None else f"default={json.dumps(option.default)}"
        text = spelled(option.help)
        lines.append(f"{name} : {kind}" + ("" if option.default == () else f", {default}"))
        lines += ["    " + line for line in textwrap.wrap(f"{text[0].upper()}{text[1:]}.", 80)]
    if owner.__doc__:  # python -OO strips docstrings
        indent = owner.__doc__.partition("{parameters}")[0].rpartition("\n")[2]
        owner.__doc__ = owner.__doc__.replace("{parameters}", f"\n{indent}".join(lines))
