"""Fit a model to a table of factors and a response.

Every combination of the factors is a cell. The penalties are estimated, so nothing needs tuning:

    hanova fit ratings.csv --factors zip,cuisine,price --response rating --model model
"""

from __future__ import annotations

import logging
from types import SimpleNamespace
from typing import TYPE_CHECKING

from hanova_spark.cli.arguments import FORMAT, INPUT, MODEL, switch
from hanova_spark.cli.failures import NotConverged
from hanova_spark.cli.runtime import read_input, spark_if_needed
from hanova_spark.cli.show import describe
from hanova_spark.core.options import OPTIONS, Options

if TYPE_CHECKING:
    from hanova_spark.model.summary import Summary

log = logging.getLogger(__name__)

ALLOW_UNCONVERGED = switch("allow_unconverged", "save the model even if it did not converge")
USAGE = "INPUT --factors A,B,C --response COLUMN --model DIR [options]"
ARGUMENTS = {
    "files": (INPUT, FORMAT, MODEL, ALLOW_UNCONVERGED),
    "the model": tuple(OPTIONS.values()),
}


def run(args: SimpleNamespace) -> None:
    from hanova_spark.model.store import ModelStore
    from hanova_spark.model.training import fit

    options = Options.parse({name: getattr(args, name) for name in OPTIONS})
    with spark_if_needed(args, [args.input], [args.model]) as spark:
        store = ModelStore(args.model, spark)
        store.check_writable()
        model = fit(read_input(args, spark), options)
        require_convergence(model.summary, args)
        log.info("Saved version %d of %s", store.save(model), args.model)
    print(describe(model.summary))


def require_convergence(summary: Summary, args: SimpleNamespace) -> None:
    from hanova_spark.model.training import unconverged_message

    if summary.unconverged and not args.allow_unconverged:
        cure = "Nothing was saved; --allow-unconverged saves it as it is."
        raise NotConverged(f"{unconverged_message(summary)} {cure}")
    if summary.unconverged:
        log.warning(unconverged_message(summary))
