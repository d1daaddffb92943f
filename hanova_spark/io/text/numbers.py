"""How each of a file's columns of text becomes plain numbers, and what to advise if one cannot."""

from __future__ import annotations

import logging
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field

from hanova_spark.core import bad_values
from hanova_spark.core.labels import NUMBER, SPACE
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.protocol import Frame
from hanova_spark.io import faults
from hanova_spark.io.origin import Origin
from hanova_spark.io.source import Source
from hanova_spark.io.text import amounts, decimals, missing
from hanova_spark.io.text.rewriting import Rewrite, examples, may_match

log = logging.getLogger(__name__)

_ANSWERS = [(f"^{SPACE}*(?i:yes){SPACE}*$", "1"), (f"^{SPACE}*(?i:no){SPACE}*$", "0")]
_YES_OR_NO = "|".join(pattern for pattern, _ in _ANSWERS)

Columns = Mapping[str, str]  # from the user's names to the frame's


@dataclass(frozen=True)
class NumberReader:
    """It keeps what it finds, so that a column is searched once, and always read the same way."""

    frame: Frame
    source: Source
    origin: Origin
    known: dict[str, Rewrite] = field(default_factory=dict)

    def rules(self, columns: Columns, roles: Roles | None) -> dict[str, Rewrite]:
        """Those of the columns that need one."""
        rules = {}
        if self.source.decimal or not self.origin.is_typed:
            if columns.keys() - self.known.keys():
                self.known.update(self._find_rules(columns, _counts(roles) if roles else []))
            rules = {name: self.known[name] for name in columns}
        if roles and roles.family.has_classes and roles.response in columns:
            rules[roles.response] = _with_answers(rules.get(roles.response))
        return rules

    def advice(self, text: str, is_response: bool) -> str:
        """What to do about a value that is no number, or breaks a rule of its column."""
        is_mark = bad_values.could_be_mark(text)
        if is_response and re.match(_YES_OR_NO, text):
            return "To read yes as 1 and no as 0, give --family binomial."
        if not is_mark and any(re.match(kind, text) for kind in decimals.KINDS.values()):
            if self.source.decimal:
                return ""
            if re.match(decimals.KINDS["either ."], text):
                return "If its point separates thousands, give --decimal comma."
            if self.origin.is_typed and not re.match(NUMBER, text):
                return "To read such text as numbers, give --decimal point or --decimal comma."
            return ""
        advice = bad_values.cure(text)
        if not is_response:  # only a response may be missing
            return advice
        if is_mark:
            flag = f"--missing{'=' if text.startswith('-') else ' '}{shlex.quote(text)}"
            advice = f"If it stands for a missing number, give {flag} to leave them out."
        return advice if self.origin.is_typed else f"{advice} {faults.NOT_DATA}".lstrip()

    def _find_rules(self, columns: Columns, counts: list[str]) -> dict[str, Rewrite]:
        given, origin = self.source.decimal, self.origin
        # With a point for certain, only money or percents are worth a pass of Spark's.
        has_point = given == "." or (given is None and not origin.may_hold_commas)
        is_searched = not has_point or (
            origin.may_hold_amounts
            and any(may_match(self.frame, column, "[^-0-9.]") for column in columns.values())
        )
        found = self._examples(
            columns, dict.fromkeys(columns if is_searched else (), decimals.KINDS)
        )
        units = {name: one for name in found if (one := decimals.amount_among(found[name]))}
        self._check_units(columns, units)
        marks = dict.fromkeys(columns, ".")
        if not has_point or (units and given is None):
            for name in [name for name in found if columns[name] in origin.real_numbers]:
                decimals.refuse_commas(name, found.pop(name))
            marks |= decimals.decimal_marks(found, given, origin.delimiters, counts)
        return {
            name: (decimals.WITHOUT_UNIT if name in units else decimals.AS_PLAIN)[mark]
            for name, mark in marks.items()
        }

    def _check_units(self, columns: Columns, units: Mapping[str, str]) -> None:
        """``units`` has an amount from each column that holds any."""
        kinds = {name: amounts.kinds_beside(amount) for name, amount in units.items()}
        found = self._examples(columns, kinds)
        for name, column in columns.items():
            signs = {*self.origin.currencies.get(column, ())}
            if name in units:
                amounts.check_unit(name, units[name], found[name])
                signs.add(sign := amounts.unit_of(units[name]))
                meaning = "as percents, so that 5% is 0.05" if sign == "%" else f"in {sign}"
                log.info("Reading %r %s", name, meaning)
            if len(signs) > 1:
                raise amounts.mixed_units(name, *sorted(signs)[:2])

    def _examples(
        self, columns: Columns, kinds: Mapping[str, Mapping[str, str]]
    ) -> dict[str, dict[str, str]]:
        # A mark such as -9.9 says nothing of how the numbers are written.
        marked = {"missing": missing.pattern(self.source.missing)} if self.source.missing else {}
        found = examples(self.frame, {columns[name]: {**marked, **kinds[name]} for name in kinds})
        return {name: found[columns[name]] for name in kinds}


def _counts(roles: Roles) -> list[str]:
    """The columns that hold whole numbers. With a weight and no size, a response is a rate."""
    has_unit = roles.family.is_linear or roles.family.is_amount
    is_counted = not has_unit and (roles.size or not roles.weight)
    counts = [roles.response if is_counted else None, roles.weight if roles.variance else None]
    return [name for name in (*counts, roles.trials, roles.frequency) if name]


def _with_answers(rule: Rewrite | None) -> Rewrite:
    if rule is None:
        return Rewrite(_YES_OR_NO, _ANSWERS, unless="^[0-9]*$")
    return Rewrite(f"{_YES_OR_NO}|{rule.like}", [*_ANSWERS, *rule.steps], rule.unless)
