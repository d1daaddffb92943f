"""XXH64 on whole arrays, bit for bit as Spark's ``xxhash64``, so that every engine draws alike.

The xxhash package hashes one value for each call, which is too slow for millions of cells.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Words = NDArray[Any]  # of uint64

SEED = 42  # Spark's
_P1, _P2, _P3 = 0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9
_P4, _P5 = 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5


def hash_integers(*parts: NDArray[np.int64]) -> NDArray[np.int64]:
    """Each part is hashed with the hash so far as its seed."""
    state = np.array([SEED], np.uint64)
    for part in parts:
        state = _finish(_absorb(state + np.uint64(_P5 + 8), part.view(np.uint64)))
    return state.view(np.int64)


def hash_text(texts: pa.StringArray) -> NDArray[np.int64]:
    hashes = np.empty(len(texts), np.uint64)
    if not len(texts):
        return hashes.view(np.int64)
    _, offset_buffer, data_buffer = texts.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32)[texts.offset : texts.offset + len(texts) + 1]
    data = np.frombuffer(data_buffer or b"", np.uint8)
    lengths = np.diff(offsets)
    for length in np.unique(lengths):
        chosen = np.flatnonzero(lengths == length)
        hashes[chosen] = _hash_rows(data[offsets[chosen, None] + np.arange(length)])
    return hashes.view(np.int64)


def _hash_rows(text: NDArray[np.uint8]) -> Words:
    count, length = text.shape

    def word(start: int, size: int) -> Words:
        piece = np.ascontiguousarray(text[:, start : start + size])
        return piece.view(f"<u{size}").ravel().astype(np.uint64)

    def constant(value: int) -> Words:
        return np.full(count, value % 2**64, np.uint64)

    state, done = constant(SEED + _P5), length - length % 32
    if done:
        lanes = [constant(SEED + shift) for shift in (_P1 + _P2, _P2, 0, -_P1)]
        for start in range(0, done, 32):
            lanes = [_round(lane, word(start + 8 * i, 8)) for i, lane in enumerate(lanes)]
        state = np.add.reduce([*map(_rotate, lanes, (1, 7, 12, 18))])
        for lane in lanes:
            state = (state ^ _round(0, lane)) * _P1 + _P4
    state += np.uint64(length)
    while length - done >= 8:
        state, done = _absorb(state, word(done, 8)), done + 8
    if length - done >= 4:
        state, done = _rotate(state ^ (word(done, 4) * _P1), 23) * _P2 + _P3, done + 4
    for start in range(done, length):
        state = _rotate(state ^ (word(start, 1) * _P5), 11) * _P1
    return _finish(state)


def _rotate(words: Words, bits: int) -> Words:
    return (words << bits) | (words >> (64 - bits))


def _round(lane: Words | int, words: Words) -> Words:
    return _rotate(lane + words * _P2, 31) * _P1


def _absorb(state: Words, words: Words) -> Words:
    return _rotate(state ^ _round(0, words), 27) * _P1 + _P4


def _finish(state: Words) -> Words:
    state = (state ^ (state >> 33)) * _P2
    state = (state ^ (state >> 29)) * _P3
    return state ^ (state >> 32)
