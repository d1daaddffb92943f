"""The steps of one night. They share nothing but files, so each can be retried on its own."""

from __future__ import annotations

import json
import logging
from types import SimpleNamespace
from typing import Any

from hanova_spark.cli import predict, publishing
from hanova_spark.cli.failures import Rejected
from hanova_spark.cli.fit import options_of
from hanova_spark.cli.runtime import Runtime
from hanova_spark.cli.update import changed_options
from hanova_spark.core.errors import HanovaError, counted
from hanova_spark.core.options import Options
from hanova_spark.core.rows import Table, read_rows
from hanova_spark.io.files import replace_text
from hanova_spark.model.evaluation import evaluate
from hanova_spark.model.store import ModelStore, VersionTaken
from hanova_spark.model.training import fit
from hanova_spark.model.updating import Batch, update, with_batch

log = logging.getLogger(__name__)


class Night:
    def __init__(self, args: SimpleNamespace, runtime: Runtime) -> None:
        self.args, self.runtime = args, runtime
        self.batch = Batch(str(args.date), args.date)
        self.folder = f"{args.work}/{args.date}"
        self.store = ModelStore(args.model, runtime.spark)
        self.draft = ModelStore(f"{self.folder}/candidate", runtime.spark)
        self.store.check_writable()
        self.base = self.store.version() if self.store.numbers() else None

    def check(self) -> dict[str, Any]:
        _, counts = read_rows(self._read(self.args.batch), self._options())
        findings = {"rows": counts.used, "rows_missing_response": counts.missing_response}
        if counts.used < self.args.min_rows:
            found = counted(counts.used, "usable row")
            raise Rejected(
                f"{self.args.batch} has {found}; min_rows is {self.args.min_rows}.", findings
            )
        return findings

    def candidate(self) -> dict[str, Any]:
        if self._is_published():
            return {"already_applied": True}
        rows = self._read(self.args.batch)
        saving = SimpleNamespace(checkpoint=f"{self.folder}/checkpoint", allow_unconverged=False)
        with publishing.checkpointing(saving, self.runtime) as checkpoints:
            if self.base is None:
                model = with_batch(fit(rows, options_of(self.args), checkpoints), self.batch)
            else:
                options = changed_options(self.base.summary.options, self.args)
                _, published = self.store.open(self.base.number)
                model = update(published, rows, self.batch, options, checkpoints)
            publishing.require_convergence(model, saving)
            number = self.draft.save(model, built_on=self.base.number if self.base else 0)
        return publishing.published(self.draft, number, model, keep=1)

    def gate(self) -> dict[str, Any]:
        """A first model is compared with its own grand mean, since nothing is published yet."""
        if self._is_published():
            return {"already_applied": True}
        self.draft.files.delete(self._pass_path())
        version, candidate = self.draft.open()
        holdout = self.runtime.read(self.args.holdout, factors=candidate.summary.options.factors)
        report = evaluate(candidate, holdout)
        rival, rmse = "the grand mean", report["baselines"]["grand_mean"]["rmse"]
        if self.base is not None:
            rival = f"version {self.base.number}"
            rmse = evaluate(self.store.open(self.base.number)[1], holdout)["rmse"]
        limit = self.args.max_rmse_ratio * rmse
        findings = {"passed": report["rmse"] <= limit, "rmse": report["rmse"], "limit": limit}
        findings |= {"compared_with": rival, "evaluation": report}
        verdict = (
            f"The candidate's held-out RMSE is {report['rmse']:.5g}, and the limit is {limit:.5g}: "
            f"{self.args.max_rmse_ratio:g} times that of {rival}."
        )
        if not findings["passed"]:
            raise Rejected(
                f"The gate stopped {self.args.date}. {verdict} Nothing was published.", findings
            )
        log.info("The gate is passed. %s", verdict)
        replace_text(self._pass_path(), json.dumps(sorted(version.folders)), self.runtime.spark)
        return findings

    def publish(self) -> dict[str, Any]:
        if self._is_published():
            self.draft.files.delete(self.draft.root)
            return {"already_applied": True}
        version, model = self.draft.open()
        if self.draft.files.read_text(self._pass_path()) != json.dumps(sorted(version.folders)):
            raise Rejected(f"The candidate of {self.args.date} has not passed the gate.", {})
        try:
            action = "update" if self.base else "fit"
            number = self.store.save(model, after=version.manifest["built_on"], action=action)
        except VersionTaken:
            raise HanovaError(
                f"{self.args.model} has changed since the candidate was built. Publishing would "
                f"undo that. Run {self.args.date} again from the candidate step."
            ) from None
        self.draft.files.delete(self.draft.root)
        return publishing.published(self.store, number, model, self.args.keep)

    def score(self) -> dict[str, Any]:
        chosen = {"input": self.args.to_score, "output": self.args.scores}
        plain = {each.name: each.default for group in predict.ARGUMENTS.values() for each in group}
        return predict.run(SimpleNamespace(**plain | vars(self.args) | chosen), self.runtime)

    def _options(self) -> Options:
        return self.base.summary.options if self.base else options_of(self.args)

    def _read(self, path: str) -> Table:
        return self.runtime.read(path, factors=self._options().factors)

    def _pass_path(self) -> str:
        """Names the tables of the candidate that passed, so that no other can be published."""
        return f"{self.draft.root}/passed.json"

    def _is_published(self) -> bool:
        is_published = self.base is not None and self.batch.id in self.base.summary.batches
        if is_published:
            log.info("The model already holds %s, so there is nothing to do.", self.batch.id)
        return is_published
