"""Add a prediction to every row of a table.

Every input row and column is kept. cell_weight is the weight that the row's cell had in the fit,
and 0 for a cell never seen:

    hanova predict restaurants.csv --model model --output scored.csv
"""

from __future__ import annotations

import logging
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from hanova_spark.cli.arguments import (
    INPUT,
    MODEL,
    NO_FORMULA_GUARD,
    OUTPUT_PREFIX,
    READING,
    REQUIRED,
    VERSION,
    switch,
)
from hanova_spark.cli.runtime import Runtime
from hanova_spark.core import parsers
from hanova_spark.core.options import INTERVAL, INTERVAL_FOR, OPTIONS, Option

log = logging.getLogger(__name__)

OUTPUT = Option(
    "output",
    REQUIRED,
    parsers.name,
    "PATH",
    "a .csv (one file, in input order), .parquet, .jsonl or .orc; or a new table:NAME",
)
ENGINE = replace(OPTIONS["engine"], help="memory works in this process; blocks and sql, on Spark")
EXPLAIN = switch("explain", "add each level's running estimate and each term's contribution")
USAGE = "INPUT --model DIR --output PATH [options]"
ARGUMENTS = {
    "files": (INPUT, MODEL, VERSION),
    "reading": READING,
    "output": (OUTPUT, EXPLAIN, INTERVAL, INTERVAL_FOR, OUTPUT_PREFIX, NO_FORMULA_GUARD, ENGINE),
}


def run(args: SimpleNamespace, runtime: Runtime) -> dict[str, Any]:
    from hanova_spark.io.write import check_output, output_format, write_table
    from hanova_spark.model.questions.intervals import COLUMNS, Interval
    from hanova_spark.model.questions.prediction import predict
    from hanova_spark.model.storage.store import ModelStore

    interval = Interval.parse(args.interval, args.interval_for)
    added = ["prediction", "cell_weight", *(COLUMNS if interval else ())]
    in_order = output_format(args.output) == "csv"
    spark = runtime.spark_if_needed([args.input, args.model], [args.output])
    check_output(args.output, spark, [args.input, args.model])
    version, model = ModelStore(args.model, spark).open(args.model_version)
    scored = predict(
        model,
        runtime.read(args.input, ordered=in_order, factors=model.summary.options.factors),
        names={name: args.output_prefix + name for name in added},
        remedy="Give the added columns a prefix with --output-prefix.",
        explain_prefix=args.output_prefix if args.explain else None,
        interval=interval,
    )
    written = write_table(scored, args.output, spark, guard_formulas=not args.no_formula_guard)
    log.info("Wrote %s", written)
    return {"version": version.number, "output": args.output}
