"""What one night is to do."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Job:
    date: dt.date  # also the batch's id
    batch: str
    holdout: str
    to_score: str
    scores: str
    work: str
    model: str
    keep: int | None
    min_rows: int
    max_rmse_ratio: float
    guard_formulas: bool
    options: Mapping[str, Any]  # of the first fit; an update takes those that it may change
