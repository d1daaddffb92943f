"""The steps of one night. They share nothing but files, so each can be retried on its own."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

from hanova_spark.cli import publishing
from hanova_spark.cli.commands import predict
from hanova_spark.cli.commands.fit import options_of
from hanova_spark.cli.commands.update import changed_options
from hanova_spark.cli.runtime import Runtime
from hanova_spark.core.errors import counted
from hanova_spark.core.options import Options
from hanova_spark.core.rows import read_rows
from hanova_spark.core.table import Table
from hanova_spark.io.filesystems.opening import replace_text
from hanova_spark.model.fitted import Model
from hanova_spark.model.fitting.checkpoints import Checkpoints
from hanova_spark.model.fitting.training import fit
from hanova_spark.model.fitting.updating import Batch, update, with_batch
from hanova_spark.model.questions.evaluation import evaluate
from hanova_spark.model.storage.store import ModelStore, Version, VersionTaken
from hanova_spark.nightly.gate import Rejected

log = logging.getLogger(__name__)


class Night:
    """``base`` is the published version that a step works on.

    A backfill runs days side by side, so another day may publish at any moment. A candidate built
    on an older version would undo that day. It is built again, and must pass the gate again.
    """

    def __init__(self, args: SimpleNamespace, runtime: Runtime) -> None:
        self.args, self.runtime = args, runtime
        self.batch = Batch(str(args.date), args.date)
        self.folder = f"{args.work}/{args.date}"
        self.store = ModelStore(args.model, runtime.spark)
        self.draft = ModelStore(f"{self.folder}/candidate", runtime.spark)
        self.store.check_writable()
        self.base: Version | None = None

    def run(self, step: str) -> dict[str, Any]:
        while True:
            self.base = self.store.version() if self.store.numbers() else None
            try:
                return getattr(self, step)()
            except VersionTaken:
                pass
            except Exception as error:
                is_pruned = self.base is not None and self.base.number not in self.store.numbers()
                if isinstance(error, Rejected) or not is_pruned:
                    raise
            log.info("Another day was published meanwhile. Starting again from its version.")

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
        model, number = self._build(partial(self.draft.save, built_on=self._base_number))
        return publishing.published(self.draft, number, model, keep=1)

    def gate(self) -> dict[str, Any]:
        if self._is_published():
            return {"already_applied": True}
        self.draft.files.delete(self._pass_path())
        # It would lack days that its rival has, which is no fault of this day's rows.
        if self._is_stale(self.draft.version()):
            self.candidate()
        version, candidate = self.draft.open()
        findings = self._judge(candidate)
        replace_text(self._pass_path(), json.dumps(sorted(version.folders)), self.runtime.spark)
        return findings

    def publish(self) -> dict[str, Any]:
        if self._is_published():
            self.draft.files.delete(self.draft.root)
            return {"already_applied": True}
        version = self.draft.version()
        if self.draft.files.read_text(self._pass_path()) != json.dumps(sorted(version.folders)):
            raise Rejected(f"The candidate of {self.args.date} has not passed the gate.", {})
        action = "update" if self.base else "fit"
        save = partial(self.store.save, after=self._base_number, action=action)

        def save_if_passed(model: Model) -> int:
            self._judge(model)
            return save(model)

        if self._is_stale(version):
            # The draft and its pass stay as they are, so that this step can be retried.
            self.check()
            model, number = self._build(save_if_passed)
        else:
            model = self.draft.open(version.number)[1]
            number = save(model)
        self.draft.files.delete(self.draft.root)
        return publishing.published(self.store, number, model, self.args.keep)

    def score(self) -> dict[str, Any]:
        chosen = {"input": self.args.to_score, "output": self.args.scores}
        plain = {each.name: each.default for group in predict.ARGUMENTS.values() for each in group}
        return predict.run(SimpleNamespace(**plain | vars(self.args) | chosen), self.runtime)

    def _build(self, save: Callable[[Model], int]) -> tuple[Model, int]:
        def fit_batch(checkpoints: Checkpoints | None) -> Model:
            rows = self._read(self.args.batch)
            if self.base is None:
                return with_batch(fit(rows, options_of(self.args), checkpoints), self.batch)
            options = changed_options(self.base.summary.options, self.args)
            _, published = self.store.open(self.base.number)
            return update(published, rows, self.batch, options, checkpoints)

        checkpoints = Checkpoints(f"{self.folder}/checkpoint", self.runtime.spark, is_private=True)
        return publishing.fit_and_save(fit_batch, save, checkpoints, allow_unconverged=False)

    def _judge(self, candidate: Model) -> dict[str, Any]:
        """A first model is compared with its own grand mean, since nothing is published yet."""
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
        return findings

    @property
    def _base_number(self) -> int:
        return self.base.number if self.base else 0

    def _is_stale(self, candidate: Version) -> bool:
        is_stale = candidate.manifest["built_on"] != self._base_number
        if is_stale:
            log.info("Building the candidate again, on version %d", self._base_number)
        return is_stale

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
