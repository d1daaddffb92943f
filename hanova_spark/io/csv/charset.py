"""Which encoding a text file has, and how its first bytes are read within the limits."""

from __future__ import annotations

import codecs
import logging
from collections.abc import Callable
from dataclasses import dataclass

from hanova_spark.core.errors import HanovaError
from hanova_spark.io import faults

log = logging.getLogger(__name__)

SAMPLE_BYTES = 256 * 2**10
SAMPLE_LINES = 20  # fewer than this in the sample, and a larger one is taken
BOM = "\ufeff"
_MARKED = ("utf-8", "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")  # longest marks first
_NOT_TEXT = {
    b"\x1f\x8b": "gzipped. End its name in .gz",
    b"PK\x03\x04": "a workbook or a zip file. Unpack it, or give --format xlsx",
    b"\xd0\xcf\x11\xe0": "an old Excel file. Save it as xlsx or CSV",
    b"PAR1\x15": "Parquet. Give --format parquet",
}

# Almost any bytes decode as Windows-1252. These show that a file is something else.
NOT_WESTERN = "|".join(
    [
        r"[\x81\x8d\x8f\x90\x9d]",  # unassigned
        r"[\xc2-\xc5\xcc\xce-\xd1\xd7-\xd9][\x80-\xbf]",  # partly UTF-8
        r"[\xe0-\xf0](?!\xa0)[\x80-\xbf]{2}",  # the same, but not the French é and a spaced »
        r"(?:[\xb0-\xff][\xa1-\xff]){2}",  # words of Cyrillic, Greek, Chinese or Korean
        r"(?:[\x82-\x9f][\x40-\xfc]){3}",  # words of Japanese
    ]
)


@dataclass(frozen=True)
class Encoding:
    name: str  # Python's
    is_guess: bool = False  # between UTF-8 and Windows-1252, which only the whole file settles

    @property
    def is_wide(self) -> bool:
        return self.name.startswith(("utf-16", "utf-32"))

    def preview(self, start: bytes) -> str:
        """Text to find a dialect in. The readers find the bytes that do not decode."""
        return start.decode(self.name, "replace").removeprefix(BOM)


UTF8, WESTERN = Encoding("utf-8", is_guess=True), Encoding("cp1252", is_guess=True)


def find_encoding(start: bytes, file: str, given: str | None) -> Encoding:
    """A byte-order mark is no guess, so it goes before the option."""
    for magic, remedy in _NOT_TEXT.items():
        if start.startswith(magic):
            raise HanovaError(f"Cannot read {file} as text: it is {remedy}.")
    for name in _MARKED:
        if start.startswith(BOM.encode(name)):
            return Encoding(name)
    # In UTF-16, every other byte of Latin text is zero.
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    order = "be" if even > odd else "le"
    if given is not None:
        return Encoding(f"{given}-{order}" if given in ("utf-16", "utf-32") else given)
    if max(even, odd) > len(start[:200]) / 4 + min(even, odd):
        return Encoding(f"utf-16-{order}")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return WESTERN
    return UTF8


def warn_of_western(file: str) -> None:
    log.warning(
        "%s is not UTF-8, so it is read as Windows-1252. If accents look wrong, give --encoding.",
        file,
    )


def read_sample(read_start: Callable[[int], bytes], file: str) -> bytes:
    """Enough of a file to hold its header and some rows. ``read_start`` unpacks that many bytes."""
    start = read_start(SAMPLE_BYTES)
    if len(start) == SAMPLE_BYTES and line_at(start, len(start)) < SAMPLE_LINES:
        start = read_start(SAMPLE_BYTES + faults.MAX_LINE_BYTES)
        check_line_lengths(start, file)
    return start


def check_line_lengths(data: bytes | bytearray, file: str, start: int = 0) -> int:
    """Refuse a line past the limit. Returns the place from which to check more of the file."""
    while len(data) - start > faults.MAX_LINE_BYTES:
        end = start + faults.MAX_LINE_BYTES + 1
        last_break = max(data.rfind(b"\n", start, end), data.rfind(b"\r", start, end))
        if last_break < 0:
            raise faults.too_long(file, line_at(data, start))
        start = last_break + 1
    return start


def line_at(data: bytes | bytearray, position: int) -> int:
    feeds, returns, both = (data.count(end, 0, position) for end in (b"\n", b"\r", b"\r\n"))
    return 1 + feeds + returns - both
