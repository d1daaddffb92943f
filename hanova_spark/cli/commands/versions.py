"""List a model's versions, or delete the old ones.

Every fit, update and rollback adds a version, and the latest is the one in use:

    hanova versions --model model --keep 7
"""

from __future__ import annotations

import json
import logging
from types import SimpleNamespace
from typing import Any

from hanova_spark.cli.arguments import JSON, MODEL
from hanova_spark.cli.console import aligned
from hanova_spark.cli.runtime import Runtime
from hanova_spark.cli.saving import KEEP
from hanova_spark.core.errors import counted

log = logging.getLogger(__name__)

USAGE = "--model DIR [--keep N] [--json]"
ARGUMENTS = {"arguments": (MODEL, KEEP, JSON)}
COLUMNS = ("version", "written_at", "action", "last_batch", "rows", "cells")


def run(args: SimpleNamespace, runtime: Runtime) -> dict[str, Any]:
    from hanova_spark.model.storage.history import list_versions, prune
    from hanova_spark.model.storage.store import ModelStore

    store = ModelStore(args.model, runtime.spark_if_needed([], [args.model]))
    if args.keep is not None:
        log.info("Deleted %s", counted(len(prune(store, args.keep)), "version"))
    versions = list_versions(store)
    for fault in (version["fault"] for version in versions if "fault" in version):
        log.warning(fault)
    rows = [COLUMNS, *([version.get(name) for name in COLUMNS] for version in versions)]
    print(json.dumps(versions, indent=2) if args.json else aligned(rows, text_columns=4))
    return {"versions": versions}
