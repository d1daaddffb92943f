"""A warning for labels that differ so little that they are probably meant as one level."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import pyarrow as pa
import pyarrow.compute as pc

from hanova_spark.core.errors import HanovaWarning, counted
from hanova_spark.core.options import Options
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import Term
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.model.summary.common import Summary

if TYPE_CHECKING:
    from hanova_spark.frames.spark.frame import SparkFrame

MOST_FETCHED_LEVELS = 100_000

# Each full-width or half-width form, and the ordinary character that it is a form of.
_ORDINARY = {
    form: chr(int(parts[1], 16))
    for form in map(chr, [0x3000, *range(0xFF01, 0xFFEF)])
    if (parts := unicodedata.decomposition(form).split())
}
# Beside letter case and width, these are all that tells such labels apart.
_SLIPS = (("[ \u00a0]{2,}|\u00a0", " "), (r"(\pL)\.$", r"\1"))


def nearby(levels: Frame, summary: Summary) -> Frame:
    """Few levels are compared here, since Spark takes seconds to load its tables of letter case."""
    is_small = sum(summary.factor_levels.values()) <= MOST_FETCHED_LEVELS
    return LocalFrame({}, 0).fetch(levels) if is_small and summary.engine != "sql" else levels


def warn_of_lookalikes(levels: Frame, options: Options) -> None:
    find = _find_here if isinstance(levels, LocalFrame) else _find_on_spark
    names = {Term([i]).id: name for i, name in enumerate(options.factors.sorted)}
    for term, count, first, second in sorted(find(levels, options.factors.labels)):
        warnings.warn(
            f"The factor {names[term]!r} has labels that differ only in letter case, full-width "
            f"letters, spaces or a last period, such as {first!r} and {second!r} "
            f"({counted(count, 'such group')}). They are kept as separate levels. If they mean "
            "the same, spell them alike in the input.",
            HanovaWarning,
            stacklevel=2,
        )


def _find_here(levels: Frame, columns: Sequence[str]) -> list[Any]:
    """For each factor that has any: its term, the number of groups, and two labels of one."""
    table = levels.select(*columns).to_arrow()
    found = []
    for factor, name in enumerate(columns):
        labels = table[name].drop_null().combine_chunks()
        lowered = pc.utf8_lower(_in_ordinary_width(labels))
        for pattern, replacement in _SLIPS:
            lowered = pc.replace_substring_regex(lowered, pattern, replacement)
        if lowered.equals(labels):
            continue
        distinct, counts = pc.value_counts(lowered).flatten()
        if len(shared := distinct.filter(pc.greater(counts, 1))):
            group = labels.filter(pc.equal(lowered, pc.min(shared))).to_pylist()
            found.append((Term([factor]).id, len(shared), min(group), max(group)))
    return found


def _in_ordinary_width(labels: pa.Array) -> pa.Array:
    has_form = pc.match_substring_regex(labels, f"[{''.join(_ORDINARY)}]")
    table = str.maketrans(_ORDINARY)
    changed = [label.translate(table) for label in labels.filter(has_form).to_pylist()]
    return pc.replace_with_mask(labels, has_form, pa.array(changed, labels.type))


def _find_on_spark(levels: Frame, columns: Sequence[str]) -> list[Any]:
    from pyspark.sql import functions as F

    from hanova_spark.frames.spark.compile import replaced, text

    labels = cast("SparkFrame", levels).df.select("term", F.coalesce(*columns).alias("label"))
    forms, ordinary = text("".join(_ORDINARY)), text("".join(_ORDINARY.values()))
    # translate() is slow, and no label in ASCII needs it.
    is_ascii = "length(label) = octet_length(label)"
    narrowed = f"if({is_ascii}, label, translate(label, {forms}, {ordinary}))"
    lowered = F.expr(replaced(f"lower({narrowed})", _SLIPS))
    groups = labels.groupBy("term", lowered.alias("lowered")).agg(
        F.min("label").alias("first"), F.max("label").alias("second")
    )
    example = F.min(F.struct("lowered", "first", "second"))
    totals = groups.where("first != second").groupBy("term").agg(F.count("*"), example)
    return [(term, count, *least[1:]) for term, count, least in totals.collect()]
