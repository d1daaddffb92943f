"""The few file operations that safe saving needs, on a local disk or on any that Spark reaches."""

from __future__ import annotations

import ntpath
import os
import posixpath
import re
import shutil
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Protocol
from urllib.parse import unquote, urlparse

from hanova_spark.core.errors import HanovaError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

RELISTINGS = 100

# The size of each file in one folder, and None for each folder in it.
Entries = Mapping[str, int | None]


class Files(Protocol):
    can_delete: bool

    def list(self, path: str, hidden: bool = False) -> dict[str, int]:
        """The size of each file below a path, by relative name. A file's own name is ""."""

    def exists(self, path: str) -> bool: ...

    def read_bytes(self, path: str) -> bytes: ...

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
    return LocalFiles(), local_path(path).as_posix()


def replace_text(path: str, text: str, spark: SparkSession | None) -> str:
    """Returns where the file is, in full."""
    files, target = open_files(path, spark)
    draft = temporary_beside(target)
    try:
        files.create(draft, text)
        files.move(draft, target)
    finally:
        files.delete(draft)
    return target


def is_local_path(path: str) -> bool:
    return path.startswith("file:") or not re.match(r"[A-Za-z][\w+.-]+:/", path)


def has_scheme(path: str) -> bool:
    return path.startswith("file:") or not is_local_path(path)


def without_scheme(path: str) -> str:
    return re.sub(r"^[\w+.-]+:(//[^/]*)?", "", path)


def local_path(path: str) -> Path:
    if path.startswith("file:"):
        path = re.sub("^file:/+(?=[A-Za-z]:/)", "file:", path) if os.name == "nt" else path
        # Hadoop writes a path as it is, and Python's as_uri() escapes it.
        plain = Path(re.sub(r"^file:(//(localhost)?(?=/))?", "", path))
        escaped = Path(unquote(urlparse(path).path))
        return plain if plain.parent.exists() or not escaped.parent.exists() else escaped
    return Path(os.path.abspath(os.path.expanduser(path)))


def is_visible(name: str) -> bool:
    """Spark's rule: names that start with a dot or an underscore are not data."""
    return not any(
        part.startswith(".")
        or (part.startswith("_") and "=" not in part)
        or part.endswith("._COPYING_")  # Hadoop has yet to finish it
        for part in name.split("/")
    )


def base_name(path: str) -> str:
    is_windows = os.name == "nt" or re.match(r"[A-Za-z]:[\\/]|\\\\", path)
    return (ntpath if is_windows else posixpath).basename(path)


def temporary_beside(path: str) -> str:
    name = base_name(path)
    return f"{path.removesuffix(name)}.{name}.{uuid.uuid4().hex}.tmp"


def walk(root: str, entries: Callable[[str], Entries], hidden: bool) -> dict[str, int]:
    """The sizes of the files below a folder. A hidden folder is entered only if it is wanted."""
    sizes, folders = {}, [""]
    while folders:
        folder = folders.pop()
        for name, size in entries(f"{root}/{folder}").items():
            if not (hidden or is_visible(name)):
                continue
            if size is None:
                folders.append(f"{folder}{name}/")
            else:
                sizes[folder + name] = size
    return dict(sorted(sizes.items()))


class FileNames:
    """Spark reports a file by its full URI, of which the path that we know may be only the end."""

    def __init__(self, paths: Mapping[str, str]) -> None:
        self._by_path = {self._steps(path): name for name, path in paths.items()}

    def of(self, uri: str) -> str:
        steps = self._steps(unquote(uri))
        tails = (steps[i:] for i in range(len(steps)))
        return self._by_path[next((tail for tail in tails if tail in self._by_path), steps)]

    @staticmethod
    def _steps(path: str) -> tuple[str, ...]:
        steps = posixpath.normpath(without_scheme(path) if has_scheme(path) else path).split("/")
        return tuple(step for step in steps if step not in ("", ".."))


class LocalFiles:
    can_delete = True

    def list(self, path: str, hidden: bool = False) -> dict[str, int]:
        root = local_path(path)
        if root.is_file():
            with suppress(FileNotFoundError):
                return {"": root.stat().st_size}
        return walk(str(root), lambda folder: _local_entries(folder, hidden), hidden)

    def exists(self, path: str) -> bool:
        return os.path.exists(local_path(path))

    def read_bytes(self, path: str) -> bytes:
        files = (local_path(path) / name for name in self.list(path))
        return b"".join(file.read_bytes() for file in files)

    def read_text(self, path: str) -> str:
        return self.read_bytes(path).decode("utf-8")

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


def _local_entries(folder: str, hidden: bool) -> Entries:
    """If a file goes while we look, a writer is at work, and its new file may have been missed."""
    for _ in range(RELISTINGS):
        try:
            paths = [path for path in Path(folder).iterdir() if hidden or is_visible(path.name)]
        except (FileNotFoundError, NotADirectoryError):
            return {}
        try:
            return {path.name: None if path.is_dir() else path.stat().st_size for path in paths}
        except FileNotFoundError as error:
            missing = error
    raise HanovaError(f"{missing.filename} is a broken link, or keeps being replaced.")
