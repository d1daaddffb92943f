"""What openpyxl's streaming reader does not tell of a workbook: its size, and its merged cells."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO

from hanova_spark.core.errors import HanovaError
from hanova_spark.io import faults

CHUNK_BYTES = 2**20
_STREAMED = re.compile(r"(worksheets/[^/]*|sharedStrings)\.xml$")
_MERGED = re.compile(rb"mergeCell ref=\"([A-Z]+)(\d+):[A-Z]+(\d+)\"")
# A formula with no value after it. One of type str has been calculated, and gave empty text.
_UNCALCULATED = re.compile(
    rb"<c r=\"(\w+)\"(?![^>]*t=\"str\")[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>"
)


@dataclass
class Layout:
    # By its first row, the column and the last row of each cell that is merged downward.
    merged_down: dict[int, list[tuple[int, int]]] = field(default_factory=dict)
    uncalculated: str | None = None


def check_archive(stream: IO[bytes], file: str) -> None:
    """Refuse a workbook past the limits, before anything parses it."""
    with zipfile.ZipFile(stream) as archive:
        # zipfile never unpacks more of a member than its stated size.
        size = sum(member.file_size for member in archive.infolist())
        if size > faults.MAX_WORKBOOK_BYTES:
            raise HanovaError(
                f"Cannot read {file}: it unpacks to {size >> 20:,} MB, and the limit is "
                f"{faults.MAX_WORKBOOK_BYTES >> 20:,} MB. Save the sheet as CSV."
            )
        for member in archive.infolist():
            if member.file_size > faults.MAX_LINE_BYTES and _STREAMED.search(member.filename):
                with archive.open(member) as xml:
                    _check_row_lengths(xml, file)


def read_layout(xml: IO[bytes]) -> Layout:
    from openpyxl.utils import column_index_from_string

    layout = Layout()
    for chunk in _chunks(xml):
        for letters, first, last in _MERGED.findall(chunk):
            if int(last) > int(first):
                position = column_index_from_string(letters.decode()) - 1
                layout.merged_down.setdefault(int(first), []).append((position, int(last)))
        if not layout.uncalculated and b"<f" in chunk and (found := _UNCALCULATED.search(chunk)):
            layout.uncalculated = found[1].decode()
    return layout


def _check_row_lengths(xml: IO[bytes], file: str) -> None:
    """A row, or a shared text, is the most that openpyxl holds as XML at one time."""
    length = 0
    for chunk in _chunks(xml):
        has_end = any(mark in chunk for mark in (b"row>", b"si>", b"mergeCell ", b"hyperlink "))
        length = 0 if has_end else length + CHUNK_BYTES
        if length > faults.MAX_LINE_BYTES:
            raise HanovaError(
                f"Cannot read {file}: a row unpacks to more than the limit of "
                f"{faults.MAX_LINE_BYTES >> 20} MB. Shorten it, or save the sheet as Parquet."
            )


def _chunks(xml: IO[bytes]) -> Iterator[bytes]:
    """They overlap, so that no tag is only ever seen cut in two."""
    before = b""
    while chunk := xml.read(CHUNK_BYTES):
        yield before + chunk
        before = chunk[-10_000:]
