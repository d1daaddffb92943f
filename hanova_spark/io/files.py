"""The few file operations that safe saving needs, on a local disk or on any that Spark reaches."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Protocol
from urllib.parse import unquote, urlparse

from hanova_spark.core.errors import HanovaError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


class Files(Protocol):
    can_delete: bool

    def list(self, path: str, hidden: bool = False) -> dict[str, int]:
        """The size of each file below a path, by relative name. A file's own name is ""."""

    def read_text(self, path: str) -> str: ...

    def create(self, path: str, text: str) -> bool:
        """Make a whole file appear at once, unless one is there. Returns whether it did."""

    def move(self, source: str, target: str) -> None:
        """Rename a file or a folder. A file replaces a file."""

    def delete(self, path: str) -> None: ...


def open_files(path: str, spark: SparkSession | None) -> tuple[Files, str]:
    """The file system that a path is on, and the path in full."""
    if spark is not None:
        from hanova_spark.io.spark_files import spark_files

        return spark_files(path, spark)
    if not is_local_path(path):
        raise HanovaError(
            f"{path} is not a local path, so it needs Spark. Use the Spark interface."
        )
    return LocalFiles(), str(local_path(path))


def replace_text(path: str, text: str, spark: SparkSession | None) -> None:
    files, target = open_files(path, spark)
    draft = temporary_beside(target)
    try:
        files.create(draft, text)
        files.move(draft, target)
    finally:
        files.delete(draft)


def is_local_path(path: str) -> bool:
    return path.startswith("file:") or not re.match(r"[A-Za-z][\w+.-]+:/", path)


def local_path(path: str) -> Path:
    if path.startswith("file:"):
        # Hadoop writes a path as it is, and Python's as_uri() escapes it.
        plain = Path(re.sub(r"^file:(//(localhost)?)?(?=/)", "", path))
        escaped = Path(unquote(urlparse(path).path))
        return plain if plain.parent.exists() or not escaped.parent.exists() else escaped
    return Path(os.path.abspath(os.path.expanduser(path)))


def is_visible(name: str) -> bool:
    """Spark's rule: names that start with a dot or an underscore are not data."""
    return not any(
        part.startswith(".") or (part.startswith("_") and "=" not in part)
        for part in name.split("/")
    )


def temporary_beside(path: str) -> str:
    folder, _, name = path.rpartition("/")
    return f"{folder}/.{name}.{uuid.uuid4().hex}.tmp"


class LocalFiles:
    can_delete = True

    def list(self, path: str, hidden: bool = False) -> dict[str, int]:
        root = local_path(path)
        if root.is_file():
            return {"": root.stat().st_size}
        sizes = {}
        for folder, folders, names in os.walk(root, followlinks=True):
            folders[:] = [name for name in folders if hidden or is_visible(name)]
            for file in (Path(folder, name) for name in names if hidden or is_visible(name)):
                try:
                    sizes[file.relative_to(root).as_posix()] = file.stat().st_size
                except FileNotFoundError:
                    continue  # a writer has just moved it
        return dict(sorted(sizes.items()))

    def read_text(self, path: str) -> str:
        return "".join((local_path(path) / name).read_text("utf-8") for name in self.list(path))

    def create(self, path: str, text: str) -> bool:
        target = local_path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(temporary_beside(str(target)))
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            try:
                os.link(draft, target)  # unlike a rename, this fails if the target exists
            except FileExistsError:
                return False
            except OSError:  # some mounts have no hard links
                if target.exists():
                    return False
                draft.rename(target)
            return True
        finally:
            draft.unlink(missing_ok=True)

    def move(self, source: str, target: str) -> None:
        os.replace(local_path(source), local_path(target))

    def delete(self, path: str) -> None:
        target = local_path(path)
        if target.is_dir() and not target.is_symlink():
            shutil.rmtree(target)
        else:
            target.unlink(missing_ok=True)
