"""The report as one HTML file, with plotly.js and all its data inside.

The style and the script are strings, because the archive for spark-submit holds only Python files.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from html import escape

from plotly.io.json import to_json_plotly
from plotly.offline import get_plotlyjs

from hanova_spark.core.version import VERSION
from hanova_spark.model.summary.common import Summary
from hanova_spark.report import overview
from hanova_spark.report.charts.drawing import BLUE, FONT, INK, ORANGE, RULE, Chart, Section

# The browser itself then refuses any request, whatever a label or a library might try.
POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:"
TITLE_PIXELS = 44  # the page sets a figure's title as text, which can wrap

STYLE = f"""
body {{ margin: 0; background: #f5f6f8; color: {INK}; font: 16px/1.5 {FONT};
  overflow-wrap: anywhere; }}
main {{ max-width: 1180px; margin: auto; padding: 28px clamp(8px, 3vw, 28px); }}
h1 {{ margin: 0 0 16px; font-size: clamp(22px, 4vw, 32px); line-height: 1.2; }}
h2 {{ margin: 44px 0 4px; font-size: 22px; line-height: 1.25; }}
h3 {{ margin: 0; font-size: 16px; }}
p {{ max-width: 76ch; margin: 0 0 16px; }}
a {{ color: {BLUE}; }}
nav {{ display: flex; flex-wrap: wrap; gap: 4px 20px; margin-top: 16px; font-size: 14px; }}
table {{ border-collapse: collapse; margin-bottom: 16px; font-size: 15px; }}
th, td {{ padding: 3px 16px 3px 0; vertical-align: top; }}
th {{ font-weight: 400; white-space: nowrap; }}
th, figcaption p, footer, .kind {{ color: #525e6b; }}
.kind {{ margin: 0; }}
.caution {{ padding: 8px 12px; border-left: 4px solid {ORANGE}; background: #fff6e9; }}
.charts {{ display: grid; gap: 16px;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 440px), 1fr)); }}
figure {{ min-width: 0; margin: 0; padding: 14px 6px 6px; background: white;
  border: 1px solid {RULE}; border-radius: 8px; break-inside: avoid; }}
figcaption {{ padding: 0 10px; }}
figcaption p {{ margin: 2px 0 4px; font-size: 14px; }}
footer {{ margin-top: 36px; font-size: 13px; }}
@media print {{ body {{ background: white; }} nav {{ display: none; }}
  h2, h2 + p {{ break-after: avoid; }} .charts {{ display: block; }}
  figure {{ margin-bottom: 12px; }} }}
"""

SCRIPT = """
(async () => {
  const figures = JSON.parse(document.getElementById("figures").textContent);
  const config = {responsive: true, displayModeBar: false};
  for (const [i, place] of document.querySelectorAll(".chart").entries()) {
    await Plotly.newPlot(place, figures[i].data, figures[i].layout, config);
    await new Promise(resume => setTimeout(resume));  // lets a long page show as it is drawn
  }
  document.body.dataset.drawn = "true";
})();
"""


def render(summary: Summary, sections: Sequence[Section]) -> str:
    title = escape(overview.title(summary))
    cautions = "".join(f'<p class="caution">{escape(c)}</p>' for c in overview.cautions(summary))
    links = "".join(f'<a href="#s{i}">{escape(s.heading)}</a>' for i, s in enumerate(sections))
    body = "\n".join(_section(i, section) for i, section in enumerate(sections))
    figures = [_untitled(chart) for section in sections for chart in section.charts]
    # Text in other scripts takes half the room as UTF-8 that it does in plotly's escapes.
    data = json.dumps(
        json.loads(to_json_plotly(figures)), ensure_ascii=False, separators=(",", ":")
    )
    # No "<" may reach the parser, which ends a script at the first closing tag that it meets.
    data = data.replace("<", "\\u003c")
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{STYLE}</style>
</head>
<body>
<main>
<header>
<p class="kind">HANOVA report</p>
<h1>{title}</h1>
{overview.facts_table(summary)}{cautions}
<noscript><p class="caution">Turn on JavaScript to see the charts.</p></noscript>
<nav>{links}</nav>
</header>
{body}
<footer>Made by hanova-spark {VERSION}. Point at a chart, or tap it, for its numbers.</footer>
</main>
<script type="application/json" id="figures">{data}</script>
<script>{get_plotlyjs()}</script>
<script>{SCRIPT}</script>
</body>
</html>
"""


def _section(number: int, section: Section) -> str:
    figures = "\n".join(
        f'<figure data-chart="{escape(chart.name)}"><figcaption><h3>{escape(chart.title)}</h3>'
        f'<p>{escape(chart.reading)}</p></figcaption><div class="chart" '
        f'style="height:{_height(chart)}px"></div></figure>'
        for chart in section.charts
    )
    return (
        f'<section id="s{number}"><h2>{escape(section.heading)}</h2><p>{escape(section.lead)}</p>\n'
        f'<div class="charts">{figures}</div></section>'
    )


def _height(chart: Chart) -> int:
    return int(chart.figure.layout.height or 400) - TITLE_PIXELS


def _untitled(chart: Chart) -> dict[str, object]:
    figure = chart.figure.to_dict()
    layout = {
        key: value for key, value in figure["layout"].items() if key not in ("title", "height")
    }
    return {"data": figure["data"], "layout": {"margin": {"t": 16}} | layout}
