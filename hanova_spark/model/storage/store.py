"""A model's folder: numbered versions, each one small manifest that points to Parquet tables.

Tables are written under a fresh name and never changed. A version exists from the moment that its
manifest does, so a reader never sees half of one, and a failed save changes nothing.
"""

from __future__ import annotations

import json
import logging
import math
import re
import time
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, TypeVar

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.passes import named_pass
from hanova_spark.core.protocol import Frame
from hanova_spark.core.version import VERSION
from hanova_spark.frames.scope import quietly
from hanova_spark.io.columnar import parquet
from hanova_spark.io.filesystems.opening import open_files
from hanova_spark.model.fitted import Model
from hanova_spark.model.smearing import as_loaded
from hanova_spark.model.summary.common import Summary
from hanova_spark.model.summary.making import summary_from_json

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger(__name__)

Result = TypeVar("Result")

FORMAT = "hanova-spark model"
FORMAT_VERSION = 7

EMPTY_LISTINGS = 5  # in a row, before a folder counts as having no version

_MANIFEST = re.compile(r"(\d{6,})\.json(/|$)")  # over Spark Connect it is a folder of one part
_OURS = re.compile(r"tables/[0-9a-f]{32}/|metadata/part-00000($|/)|(.*/)?hanova-checkpoint/")


class VersionTaken(Exception):
    """Another writer published this version first."""


@dataclass(frozen=True)
class Version:
    number: int
    manifest: Mapping[str, Any]
    summary: Summary

    @property
    def folders(self) -> set[str]:
        return {entry["path"].split("/")[1] for entry in self.manifest["tables"].values()}


def folder_time(name: str) -> float:
    """When a folder of tables was begun, which its name starts with. Any other is never old."""
    return int(name[:10], 16) if re.fullmatch("[0-9a-f]{32}", name) else math.inf


class ModelStore:
    def __init__(self, path: str, spark: SparkSession | None = None) -> None:
        self.path = str(path)
        self.spark = spark
        self.files, self.root = open_files(self.path, spark)

    def numbers(self) -> list[int]:
        """A listing takes time. One that spans a publish and a prune can miss both versions."""
        latest = None
        empty = 0
        while empty < EMPTY_LISTINGS:
            names = self.files.list(f"{self.root}/versions")
            numbers = sorted({int(found[1]) for name in names if (found := _MANIFEST.match(name))})
            if numbers and numbers[-1] == latest:
                return numbers
            latest, empty = (numbers[-1], 0) if numbers else (None, empty + 1)
        return []

    def require_numbers(self) -> list[int]:
        numbers = self.numbers()
        if not numbers:
            found = "has no saved model" if self.files.list(self.root) else "is missing or empty"
            raise HanovaError(f"The model folder {self.root} {found}. Check the path, or fit one.")
        return numbers

    def version(self, number: int | None = None) -> Version:
        """The given version, or else the latest."""
        return self._with_version(number, lambda version: None)[0]

    def whole_version(self, number: int | None = None) -> Version:
        """The same, once its tables are found to be as they were saved."""
        return self._with_version(number, self.check_tables)[0]

    def load(self) -> Model:
        return self.open()[1]

    def open(self, number: int | None = None) -> tuple[Version, Model]:
        version, model = self._with_version(number, self._read)
        log.info("Using version %d of %s", version.number, self.root)
        return version, model

    def _with_version(
        self, number: int | None, use: Callable[[Version], Result]
    ) -> tuple[Version, Result]:
        while True:
            numbers = self.require_numbers()
            if number is not None and number not in numbers:
                listed = ", ".join(map(str, numbers))
                raise HanovaError(
                    f"The model {self.path} has no version {number}. It has {listed}."
                )
            chosen = number or numbers[-1]
            try:
                version = self._parse(chosen)
                return version, use(version)
            except Exception:
                # A writer may have published a newer version and pruned this one under us.
                if chosen in self.numbers():
                    raise

    def _parse(self, number: int) -> Version:
        try:
            manifest = json.loads(self.files.read_text(self.manifest_path(number)))
            self._check_format(manifest)
            summary = summary_from_json(manifest["summary"])
            for name in [*summary.table_names, *manifest["tables"]]:
                dict(manifest["tables"][name]["files"])
        except _NewerFormat:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise self._damaged(
                f"its manifest {number:06}.json is unreadable ({error!r})"
            ) from None
        return Version(number, manifest, summary)

    def _read(self, version: Version) -> Model:
        self.check_tables(version)
        tables: dict[str, Frame] = {}
        for name, entry in version.manifest["tables"].items():
            path = f"{self.root}/{entry['path']}"
            try:
                tables[name] = parquet.read(path, entry["files"], self.spark)
            except parquet.UNREADABLE as error:
                raise self._damaged(f"its {name} table is unreadable ({error})") from None
        return as_loaded(Model(version.summary, tables))

    def check_tables(self, version: Version) -> None:
        self._check_files(version.manifest["tables"])

    def _check_files(self, tables: Mapping[str, Any]) -> None:
        for name, entry in tables.items():
            found, expected = self.files.list(f"{self.root}/{entry['path']}"), entry["files"]
            if not expected:
                raise self._damaged(f"its {name} table was saved with no files")
            for file in sorted({*found, *expected}):
                if found.get(file) != expected.get(file):
                    fault = "is missing" if file not in found else "is not as it was saved"
                    raise self._damaged(f"{entry['path']}/{file}, of its {name} table, {fault}")

    def check_writable(self) -> None:
        """Refuse a path that holds anything but a model, or the remains of a failed first save."""
        if self.numbers():
            try:
                self.version()
            except _NewerFormat:
                raise
            except HanovaError:
                pass  # a new version is the remedy for a damaged one
            else:
                return
        for name in self.files.list(self.root):
            if not (_OURS.match(name) or re.match(f"versions/{_MANIFEST.pattern}", name)):
                found = f"holds {name}" if name else "is a file"
                raise HanovaError(
                    f"{self.path} is not a model: it {found}. It was left as it is. "
                    "Save to a new or empty folder."
                )

    def save(self, model: Model, after: int | None = None, **details: Any) -> int:
        """Publish a new version. With ``after``, only if that one is still the latest."""
        self.check_writable()
        folder = f"tables/{int(time.time()):010x}{uuid.uuid4().hex[:22]}"
        try:
            tables = {}
            for name, frame in model.tables.items():
                path = f"{folder}/{name}"
                with named_pass(f"save the {name}", frame):
                    files = parquet.write(frame, f"{self.root}/{path}", self.spark)
                tables[name] = {"path": path, "files": files}
        except BaseException:
            quietly(lambda: self.files.delete(f"{self.root}/{folder}"))
            raise
        try:
            return self.publish(
                {"summary": model.summary.to_json(), "tables": tables, **details}, after
            )
        except VersionTaken:
            self.files.delete(f"{self.root}/{folder}")
            raise

    def publish(self, contents: Mapping[str, Any], after: int | None = None) -> int:
        heading = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "written_by": VERSION,
            "written_at": datetime.now(UTC).isoformat(timespec="seconds"),
        }
        text = json.dumps(heading | {**contents} | heading, indent=1, allow_nan=False) + "\n"
        while True:
            latest = max(self.numbers(), default=0)
            if after is not None and latest != after:
                raise VersionTaken
            self._check_files(contents["tables"])
            is_created = self.files.create(self.manifest_path(latest + 1), text)
            if is_created and not self._withdraw_if_overtaken(latest + 1):
                return latest + 1

    def _withdraw_if_overtaken(self, number: int) -> bool:
        """Pruning frees a number, so a slow writer can take one that others have long passed.

        Versions are pruned oldest first. While the one before is there, this one was never used.
        """
        numbers = self.numbers() if self.files.can_delete else [number]
        is_overtaken = number - 1 not in numbers and max(numbers, default=0) > number
        if is_overtaken:
            self.files.delete(self.manifest_path(number))
        return is_overtaken

    def manifest_path(self, number: int) -> str:
        return f"{self.root}/versions/{number:06}.json"

    def _check_format(self, manifest: Mapping[str, Any]) -> None:
        if manifest["format"] != FORMAT:
            raise ValueError(f"the format is {manifest['format']!r}")
        require_known_format(manifest["format_version"], self.path)

    def _damaged(self, fault: str) -> HanovaError:
        return HanovaError(
            f"The model {self.path} is damaged: {fault}. "
            "Go back a version with 'hanova rollback', or fit it again."
        )


def require_known_format(version: int, place: str) -> None:
    if version > FORMAT_VERSION:
        raise _NewerFormat(
            f"The model {place} has format version {version}, which is newer than this release "
            f"reads (up to {FORMAT_VERSION}). Upgrade hanova-spark."
        )


class _NewerFormat(HanovaError):
    pass
