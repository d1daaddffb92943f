"""Rank the levels of some factors by their estimated mean.

The estimate is the weighted mean of the fitted cells. The best cuisines in one city:

    hanova table --model model --by cuisine --where city=Paris
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from hanova_spark.cli.arguments import (
    MODEL,
    NO_FORMULA_GUARD,
    OUTPUT_PREFIX,
    REQUIRED,
    VERSION,
    WHERE,
    switch,
)
from hanova_spark.cli.commands.predict import ENGINE, OUTPUT
from hanova_spark.cli.console import aligned
from hanova_spark.cli.runtime import Runtime
from hanova_spark.core import parsers
from hanova_spark.core.options.option import Option
from hanova_spark.core.options.prediction import INTERVAL, INTERVAL_FOR
from hanova_spark.core.terms import MAX_GRID_ROWS

log = logging.getLogger(__name__)

PRINTED_ROWS = 1_000
USAGE = "--model DIR --by A,B [--where FACTOR=LEVEL] [--complete] [--output PATH] [options]"
ARGUMENTS = {
    "the question": (
        MODEL,
        VERSION,
        Option("by", REQUIRED, parsers.names, "A,B", "the factors whose levels are ranked"),
        WHERE,
        switch("complete", "list every combination of their known levels, empty ones included"),
        Option(
            "max_rows",
            MAX_GRID_ROWS,
            parsers.whole(1),
            "N",
            "refuse a complete table with more rows than this",
        ),
        INTERVAL,
        INTERVAL_FOR,
    ),
    "output": (
        replace(
            OUTPUT,
            default=None,
            help="write the table to this .csv, .parquet, .jsonl or .orc instead of printing it",
        ),
        OUTPUT_PREFIX,
        NO_FORMULA_GUARD,
        ENGINE,
    ),
}


def run(args: SimpleNamespace, runtime: Runtime) -> dict[str, Any]:
    from hanova_spark.frames.local.frame import to_arrow_table
    from hanova_spark.io.write import check_output, write_table
    from hanova_spark.model.questions.intervals import Interval
    from hanova_spark.model.questions.tabulation import tabulate
    from hanova_spark.model.storage.store import ModelStore

    interval = Interval.parse(args.interval, args.interval_for)
    spark = runtime.spark_if_needed([args.model], [args.output])
    if args.output:
        check_output(args.output, spark, [args.model])
    version, model = ModelStore(args.model, spark).open(args.model_version)
    table = tabulate(
        model, args.by, args.where, args.complete, args.max_rows, args.output_prefix, interval
    )
    if args.output:
        written = write_table(table, args.output, spark, guard_formulas=not args.no_formula_guard)
        log.info("Wrote %s", written)
    else:
        top = to_arrow_table(replace(table, frame=table.frame.limit(PRINTED_ROWS + 1))).to_pylist()
        _print(table.names, top, len(args.by))
    return {"version": version.number, "output": args.output}


def _print(names: Sequence[str], top: list[dict[str, Any]], factors: int) -> None:
    rows = [[rank, *row.values()] for rank, row in enumerate(top[:PRINTED_ROWS], 1)]
    print(aligned([["rank", *names], *rows], text_columns=1 + factors))
    if len(top) > PRINTED_ROWS:
        log.warning("Only the first %d rows are shown. Write them all with --output.", PRINTED_ROWS)
    if not top:
        log.warning("No observed cell meets every condition. --complete estimates the empty ones.")
