"""Draw a model as one HTML file that works offline.

It shows how sparse the table is, what makes a difference, the highest and lowest levels, and the
strongest interactions. With rows that the fit has not seen, it also shows the model's errors:

    hanova report --model model --output report.html --test held_out.csv
"""

from __future__ import annotations

import logging
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from hanova_spark.cli.arguments import INPUT, MODEL, READING, VERSION
from hanova_spark.cli.commands.predict import ENGINE, OUTPUT
from hanova_spark.cli.runtime import Runtime

log = logging.getLogger(__name__)

TEST = replace(INPUT, name="test", default=None, help=f"held-out rows: {INPUT.help}")
USAGE = "--model DIR --output FILE.html [--test INPUT] [options]"
ARGUMENTS = {
    "arguments": (
        MODEL,
        VERSION,
        replace(OUTPUT, metavar="FILE.html", help="the page to write"),
        ENGINE,
    ),
    "test rows": (TEST, *READING),
}


def run(args: SimpleNamespace, runtime: Runtime) -> dict[str, Any]:
    from hanova_spark.io.filesystems.opening import replace_text
    from hanova_spark.model.questions.evaluation import evaluate
    from hanova_spark.model.storage.store import ModelStore
    from hanova_spark.report.document import build_report, check_target, page_of, require_plotly

    require_plotly()
    inputs = [args.model] if args.test is None else [args.test, args.model]
    spark = runtime.spark_if_needed(inputs, [args.output])
    check_target(args.output, spark, inputs)
    version, model = ModelStore(args.model, spark).open(args.model_version)

    def errors() -> dict[str, Any]:
        return evaluate(model, runtime.read(args.test, factors=model.summary.options.factors))

    report = build_report(model, None if args.test is None else errors)
    log.info("Wrote %s", replace_text(args.output, page_of(report), spark))
    return {"version": version.number, "output": args.output, "charts": list(report.charts)}
