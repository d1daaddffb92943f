"""List the effects of a model's terms, with their weights and standard errors.

An effect is what a level, or a combination of levels, adds to an estimate. For rates and counts it
is a log odds ratio or a log rate ratio. Standard errors need the mixed model:

    hanova effects --model model --term city:cuisine --interval 0.9

A chain is a term such as team:chain(year). A random slope is one such as age:school, and its column
slope holds each level's own slope, per unit of the covariate.
"""

from __future__ import annotations

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from hanova_spark.cli.arguments import MODEL, VERSION
from hanova_spark.cli.commands.table import WRITING, print_or_write
from hanova_spark.cli.runtime import Runtime
from hanova_spark.core import parsers
from hanova_spark.core.options import INTERVAL
from hanova_spark.core.options.option import Option

USAGE = "--model DIR [--term A:B] [--interval 0.9] [--output PATH] [options]"
ARGUMENTS = {
    "the question": (
        MODEL,
        VERSION,
        Option("term", None, parsers.name, "A:B", "list this term alone (default: every term)"),
        replace(INTERVAL, help="add the bounds of an interval with this coverage, such as 0.9"),
    ),
    "output": WRITING,
}


def run(args: SimpleNamespace, runtime: Runtime) -> dict[str, Any]:
    from hanova_spark.io.write import check_output
    from hanova_spark.model.questions.effects import list_effects
    from hanova_spark.model.questions.intervals import Interval
    from hanova_spark.model.storage.store import ModelStore

    interval = Interval.parse(args.interval)
    spark = runtime.spark_if_needed([args.model], [args.output])
    if args.output:
        check_output(args.output, spark, [args.model])
    version, model = ModelStore(args.model, spark).open(args.model_version)
    table = list_effects(model, args.term, interval, args.output_prefix)
    print_or_write(
        table, args, spark, table.names.index(f"{args.output_prefix}effect"), ranked=False
    )
    return {"version": version.number, "output": args.output}
