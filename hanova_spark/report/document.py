"""A model's report: measured once, then drawn, saved or shown."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from html import escape
from importlib import import_module
from typing import TYPE_CHECKING, Any

from hanova_spark.core.errors import HanovaError
from hanova_spark.io.filesystems.opening import open_files, replace_text
from hanova_spark.io.filesystems.paths import is_local_path, local_path
from hanova_spark.io.source import CATALOG
from hanova_spark.model.fitted import Model
from hanova_spark.model.summary.common import Summary
from hanova_spark.report.measures.findings import measure

if TYPE_CHECKING:
    from plotly.graph_objects import Figure
    from pyspark.sql import SparkSession

    from hanova_spark.report.charts.drawing import Section

OLDEST_PLOTLY = 6


class Report:
    """The charts of a fitted model.

    Get one from ``HanovaRegressor.report`` or ``HanovaModel.report``, and do not call the
    constructor. A notebook shows a report as a whole page.

    Examples
    --------
    The examples of the methods continue from this one.

    >>> import pandas as pd
    >>> from hanova_spark.sklearn import HanovaRegressor
    >>> X = pd.DataFrame({
    ...     "city": ["Paris"] * 4 + ["Rome"] * 4 + ["Oslo"] * 2,
    ...     "cuisine": ["thai", "thai", "pizza", "pizza"] * 2 + ["thai", "thai"],
    ... })
    >>> y = [5, 4, 3, 4, 4, 3, 2, 3, 2, 1]
    >>> report = HanovaRegressor().fit(X, y).report()
    >>> "levels:city" in report.charts
    True
    """

    def __init__(
        self, summary: Summary, sections: Sequence[Section], spark: SparkSession | None
    ) -> None:
        self._summary = summary
        self._sections = sections
        self._spark = spark

    @property
    def charts(self) -> dict[str, Figure]:
        """The charts by name, in the order of the page.

        Returns
        -------
        dict of str to plotly.graph_objects.Figure
            A change that you make to a figure shows in the saved page.

        Examples
        --------
        >>> figure = report.charts["shrinkage"].update_xaxes(title_text="Stars")
        """
        return {chart.name: chart.figure for section in self._sections for chart in section.charts}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report as one HTML file that works offline.

        Parameters
        ----------
        path : str or path-like
            The file, whose name must end in ``.html``. An earlier file is replaced only when the
            new one is complete. A plain path is on this machine. The report of a ``HanovaModel``
            can also be written to a URI, except over Spark Connect.

        Examples
        --------
        >>> import tempfile
        >>> report.save(f"{tempfile.mkdtemp()}/report.html")
        """
        path = os.fspath(path)
        spark = None if is_local_path(path) else self._spark
        check_target(path, spark)
        replace_text(path, page_of(self), spark)

    def __repr__(self) -> str:
        return f"<HANOVA report with the charts {', '.join(self.charts)}>"

    def _repr_html_(self) -> str:
        # A frame keeps the page's style and script apart from the notebook's. Its links would
        # lead to the notebook's own address, were it not for the base.
        page = page_of(self).replace("<head>", '<head><base href="about:srcdoc">', 1)
        return (
            '<iframe title="HANOVA report" sandbox="allow-scripts" '
            f'style="width:100%;height:720px;border:0" srcdoc="{escape(page)}"></iframe>'
        )


def build_report(
    model: Model,
    evaluate: Callable[[], Mapping[str, Any]] | None = None,
    spark: SparkSession | None = None,
) -> Report:
    """``evaluate`` gives the errors on test rows. ``spark`` is for saving to a remote path."""
    require_plotly()
    from hanova_spark.report.charts import checks, interactions, levels, shrinkage, slopes, table

    errors = evaluate() if evaluate else None  # first, since bad test rows should fail early
    findings = measure(model)
    sections = [
        table.sparsity(findings),
        table.variation(findings),
        shrinkage.shrinkage(findings),
        levels.top_and_bottom(findings),
        *slopes.own_slopes(findings),
        interactions.interactions(findings),
        checks.checks(findings, errors),
    ]
    return Report(model.summary, sections, spark)


def page_of(report: Report) -> str:
    from hanova_spark.report.page import render

    return render(report._summary, report._sections)


def require_plotly() -> None:
    remedy = (
        "Install it with pip install '.[report]' in a clone of hanova-spark, "
        f"or with pip install 'plotly>={OLDEST_PLOTLY}'."
    )
    try:
        version = import_module("plotly").__version__
    except ImportError:
        raise _MissingExtra(f"A report needs plotly, which is not installed. {remedy}") from None
    if int(version.partition(".")[0]) < OLDEST_PLOTLY:
        raise _MissingExtra(f"A report needs a newer plotly than {version}. {remedy}")


def check_target(path: str, spark: SparkSession | None, inputs: Sequence[str] = ()) -> None:
    """Refuse a path where the report would replace anything but a page, or spoil a table."""
    if not path.lower().endswith((".html", ".htm")):
        raise HanovaError(f"A report is one HTML file, so its name must end in .html; got {path}.")
    files, full = open_files(path, spark)
    if any(files.list(full, hidden=True)) or (is_local_path(full) and local_path(full).is_dir()):
        raise HanovaError(f"The output {path} is a folder. It was left as it is. Name a file.")
    for source in (each for each in inputs if not each.startswith(CATALOG)):
        if f"{full}/".startswith(open_files(source, spark)[1] + "/"):
            raise HanovaError(f"The output {path} lies within {source}. Write it elsewhere.")


class _MissingExtra(HanovaError, ImportError):
    pass
