"""A model's summary as a notebook shows it."""

from __future__ import annotations

from html import escape

from hanova_spark.model.summary.common import Summary
from hanova_spark.report.overview import cautions, facts_table, title


def notebook_summary(summary: Summary) -> str:
    notes = "".join(f"<p>{escape(note)}</p>" for note in cautions(summary))
    # The classes stop a notebook from reading the text between two dollar signs as a formula.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><b>HANOVA model of {escape(title(summary))}</b></p>{facts_table(summary)}{notes}"
        "<p>Call <code>.report()</code> for charts.</p></div>"
    )
