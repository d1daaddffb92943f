"""How one option is declared and parsed."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

from hanova_spark.core import parsers
from hanova_spark.core.errors import HanovaError


@dataclass(frozen=True)
class Option:
    name: str
    default: Any
    parser: parsers.Parser
    metavar: str
    help: str

    @property
    def flag(self) -> str:
        return flag(self.name)

    def parse(self, value: Any) -> Any:
        if value is None or value is self.default:
            return self.default
        try:
            return self.parser(value)
        except ValueError as expected:
            raise HanovaError(f"{self.flag} must be {expected}; got {value!r}.") from None


def option(default: Any, parser: parsers.Parser, metavar: str, help: str) -> Any:
    return field(default=default, metadata={"parser": parser, "metavar": metavar, "help": help})


def declared(group: type) -> dict[str, Option]:
    """The options among a dataclass's fields."""
    own = (each for each in fields(group) if each.metadata)
    return {each.name: Option(each.name, each.default, **each.metadata) for each in own}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
