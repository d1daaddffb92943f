"""Whether a candidate is good enough to publish."""

from __future__ import annotations

from typing import Any

from hanova_spark.core.errors import HanovaError


class Rejected(HanovaError):
    """A nightly run stopped at a check of its data or of its candidate."""

    def __init__(self, message: str, findings: dict[str, Any]) -> None:
        super().__init__(message)
        self.findings = findings
