"""Searching and rewriting columns of text, here or on Spark. Patterns suit both RE2 and Java."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import pyarrow as pa
import pyarrow.compute as pc

from hanova_spark.core.protocol import Frame
from hanova_spark.frames.local.frame import LocalFrame

if TYPE_CHECKING:
    from hanova_spark.frames.spark.frame import SparkFrame


@dataclass(frozen=True)
class Rewrite:
    """Replacements, made in order in each value that matches ``like`` and not ``unless``."""

    like: str
    steps: Sequence[tuple[str, str]]
    unless: str = "^$"


def literal(text: str) -> str:
    return "".join(rf"\x{{{ord(character):x}}}" for character in text)


def text_columns(frame: Frame) -> set[str]:
    if isinstance(frame, LocalFrame):
        return {name for name, values in frame.data.items() if is_text(values)}
    fields = cast("SparkFrame", frame).df.schema.fields
    return {field.name for field in fields if field.dataType.typeName() == "string"}


def examples(frame: Frame, kinds: Mapping[str, Mapping[str, str]]) -> dict[str, dict[str, str]]:
    """An example of each kind of value in each column. A value is of the first kind it matches."""
    if not kinds:
        return {}
    if isinstance(frame, LocalFrame):
        found = {name: _local_examples(frame.data[name], kinds[name]) for name in kinds}
    else:
        found = _spark_examples(cast("SparkFrame", frame), kinds)
    return {
        name: {kind: value for kind, value in of_kind.items() if value is not None}
        for name, of_kind in found.items()
    }


def may_match(frame: Frame, name: str, pattern: str) -> bool:
    """False if no value does, and that is known with no job of Spark's."""
    if not isinstance(frame, LocalFrame):
        return True
    values = frame.data[name].cast(pa.large_string())
    return bool(pc.any(pc.match_substring_regex(values, pattern)).as_py())


def rewritten(frame: Frame, changes: Mapping[str, tuple[str, Rewrite]]) -> Frame:
    """Add or replace columns, each made from another by a rule."""
    if not changes:
        return frame
    if isinstance(frame, LocalFrame):
        return frame.with_columns(
            {
                alias: _local_rewrite(frame.data[name], rule)
                for alias, (name, rule) in changes.items()
            }
        )
    from pyspark.sql import functions as F

    spark_frame = cast("SparkFrame", frame)
    columns = {alias: F.expr(_spark_rewrite(name, rule)) for alias, (name, rule) in changes.items()}
    return replace(spark_frame, df=spark_frame.df.withColumns(columns))


def is_text(values: Any) -> bool:
    kind = getattr(values, "type", pa.null())
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return str(kind) in ("string", "large_string", "string_view")  # the last is from Arrow 16


def _local_examples(values: Any, kinds: Mapping[str, str]) -> dict[str, str | None]:
    rest = pc.unique(values.cast(pa.large_string())).drop_null()
    found = {}
    for kind, pattern in kinds.items():
        if not len(rest):
            break
        matches = pc.match_substring_regex(rest, pattern)
        found[kind] = pc.min(rest.filter(matches)).as_py()
        rest = rest.filter(pc.invert(matches))
    return found


def _local_rewrite(original: Any, rule: Rewrite) -> Any:
    values = original.cast(pa.large_string())
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    like, unless = (pc.match_substring_regex(values, each) for each in (rule.like, rule.unless))
    chosen = pc.and_not(like, unless).fill_null(False)
    changed = values.filter(chosen)
    if not len(changed):
        return original
    for pattern, replacement in rule.steps:
        changed = pc.replace_substring_regex(changed, pattern, replacement)
    return pc.replace_with_mask(values, chosen, changed)


def _spark_examples(
    frame: SparkFrame, kinds: Mapping[str, Mapping[str, str]]
) -> dict[str, dict[str, str | None]]:
    from hanova_spark.frames.spark.compile import text

    def kind_of(name: str) -> str:
        patterns = enumerate(kinds[name].values())
        cases = (f"WHEN {name} RLIKE {text(pattern)} THEN {i}" for i, pattern in patterns)
        return f"CASE {' '.join(cases)} END AS {name}_kind"

    least = [
        f"min(if({name}_kind = {i}, {name}, NULL))"
        for name in kinds
        for i in range(len(kinds[name]))
    ]
    found = iter(frame.df.selectExpr(*kinds, *map(kind_of, kinds)).selectExpr(*least).collect()[0])
    return {name: {kind: next(found) for kind in kinds[name]} for name in kinds}


def _spark_rewrite(name: str, rule: Rewrite) -> str:
    from hanova_spark.frames.spark.compile import replaced, text

    chosen = f"NOT {name} RLIKE {text(rule.unless)} AND {name} RLIKE {text(rule.like)}"
    return f"if({chosen}, {replaced(name, rule.steps)}, {name})"
