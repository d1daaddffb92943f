"""Columns of any Spark type as labels and as numbers: the rules of core/labels.py, in SQL."""

from __future__ import annotations

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from hanova_spark.core import labels as rules
from hanova_spark.frames.spark import unicode
from hanova_spark.frames.spark.compile import number, replaced, text


def as_labels(name: str, kind: T.DataType) -> Column:
    is_text = isinstance(kind, T.StringType | T.BinaryType)
    label = _text_label(plain_text(name, kind)) if is_text else _typed_label(name, kind)
    return F.expr(f"coalesce({label}, '')")


def plain_text(name: str, kind: T.DataType) -> str:
    """Passing through bytes drops a collation that would make 'a' and 'A' one level."""
    return name if kind.simpleString() == "string" else f"string(binary({name}))"


def as_numbers(name: str, kind: T.DataType) -> Column:
    if isinstance(kind, T.NumericType | T.BooleanType | T.NullType):
        return F.expr(f"nanvl(double({name}), double(NULL))")
    trimmed = _without(f"string({name})", rules.TRIM)
    words = " ".join(f"WHEN {text(w)} THEN {number(v)}" for w, v in rules.NUMBER_WORDS.items())
    return F.expr(
        f"""CASE
          WHEN string({name}) RLIKE {text(rules.NUMBER)} THEN double(string({name}))
          WHEN {name} IS NULL OR lower({trimmed}) IN ({", ".join(map(text, rules.MISSING_WORDS))})
            THEN double(NULL)
          WHEN {trimmed} RLIKE {text(rules.NUMBER)} THEN double({trimmed})
          ELSE CASE lower({trimmed}) {words} ELSE double('inf') END
        END"""
    )


def _typed_label(name: str, kind: T.DataType) -> str:
    if isinstance(kind, T.FloatType | T.DoubleType):
        return _float_label(name)
    if isinstance(kind, T.DecimalType) and kind.scale > 0:
        return _decimal_label(name)
    if isinstance(kind, T.TimestampType):  # in UTC, so that the session's zone changes nothing
        epoch = "TIMESTAMP_NTZ '1970-01-01 00:00:00'"
        return _rewritten(f"string({epoch} + INTERVAL '0.000001' SECOND * unix_micros({name}))")
    if isinstance(kind, T.TimestampNTZType):
        return _rewritten(f"string({name})")
    if isinstance(kind, T.DayTimeIntervalType):
        seconds = f"cast(cast({name} AS INTERVAL DAY TO SECOND) AS decimal(19, 6))"
        return duration_label(seconds, 10**9)
    return f"string({name})"


def duration_label(count: str, unit: int) -> str:
    """That of so many units, each of so many nanoseconds."""
    day, second = 86_400 * 10**9, 10**9
    whole = f"cast(cast({count} AS decimal(25, 6)) * {unit} AS decimal(30, 0))"
    rest = f"bigint(pmod({whole}, {day}))"
    days = f"(({whole} - {rest}) div {day})"
    clock = f"{rest} div {3600 * second}, {rest} div {60 * second} % 60, {rest} div {second} % 60"
    time = f"format_string('%d:%02d:%02d.%09d', {clock}, {rest} % {second})"
    date = f"if({days} = 0, '', concat({days}, if(abs({days}) = 1, ' day, ', ' days, ')))"
    return f"concat({date}, {_without(time, '(?:[.]000000)?000$')})"


def _decimal_label(name: str) -> str:
    """A cast can write a decimal near 0 with an exponent, but not that decimal plus 1."""
    small = f"concat(if({name} < 0, '-0', '0'), substr(string(abs({name}) + 1), 2))"
    return _without(f"if(abs({name}) < 1, {small}, string({name}))", r"\.?0*$")


def _float_label(name: str) -> str:
    """The shortest digits that give the number back, with no exponent."""
    java = f"string(abs({name}))"  # such as 1.25E-5
    digits = _without(f"replace(substring_index({java}, 'E', 1), '.', '')", "0+$")
    exponent = f"int(substring_index({java}, 'E', -1))"
    positional = f"""CASE
        WHEN {exponent} < 0 THEN concat('0.', repeat('0', -{exponent} - 1), {digits})
        WHEN length({digits}) <= {exponent} + 1 THEN rpad({digits}, {exponent} + 1, '0')
        ELSE concat(left({digits}, {exponent} + 1), '.', substr({digits}, {exponent} + 2))
    END"""
    return f"""CASE
        WHEN {name} IS NULL OR isnan({name}) THEN NULL
        WHEN abs({name}) < {number(2.0**63)} AND {name} = rint({name}) THEN string(bigint({name}))
        WHEN abs({name}) = double('inf') THEN if({name} > 0, 'inf', '-inf')
        WHEN instr({java}, 'E') = 0 THEN string({name})
        ELSE concat(if({name} < 0, '-', ''), {positional})
    END"""


def _text_label(raw: str) -> str:
    mended = _rewritten(_without(raw, rules.TRIM))
    # Every rule needs one of these signs, which cost far less to test than its pattern.
    # Spaces sort before '!', and the first character of a number or a date before ':'.
    ends = " OR ".join(f"endswith({raw}, {text(space)})" for space in rules.SPACES)
    words = ", ".join(map(text, ("True", "TRUE", "False", "FALSE")))
    may_be_mended = f"""{ends} OR startswith({raw}, {text(chr(0xA0))}) OR {raw} IN ({words})
        OR ({raw} < ':' AND ({raw} < '!' OR {raw} = '-0' OR contains({raw}, ':')
            OR (endswith({raw}, '0') AND contains({raw}, '.'))))"""
    is_ascii = f"length({raw}) = octet_length({raw})"
    return f"""CASE
        WHEN NOT {is_ascii} AND {unicode.may_change(raw)} THEN {unicode.composed(mended)}
        WHEN {may_be_mended} THEN {mended}
        ELSE {raw}
    END"""


def _rewritten(sql: str) -> str:
    return replaced(sql, rules.REWRITES)


def _without(sql: str, pattern: str) -> str:
    return replaced(sql, [(pattern, "")])
