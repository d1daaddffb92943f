"""The report: its time and size for ten million cells, and the picture of it in the docs."""

from __future__ import annotations

import io
import multiprocessing
import resource
import sys
import tempfile
from pathlib import Path

from PIL import Image

from benchmarks.harness import DATA, QUICK, fit, plot_path, record, run_cases, speed_path, timed
from hanova_spark.cli.main import main
from hanova_spark.model.storage.store import ModelStore
from tests.browser import chromium, show

STORE = ModelStore(str(DATA / f"model-10{'-quick' * QUICK}"))
PICTURED = ["shrinkage", "levels:carrier", "interaction:month:hour"]
SIDE_BY_SIDE = """
const [names, done] = arguments, row = document.createElement("div");
row.id = "picture";
row.style = "display: grid; grid-template-columns: repeat(3, 1fr); gap: 10px; padding: 10px";
row.append(...names.map(name => document.querySelector(`[data-chart="${name}"]`)));
document.body.replaceChildren(row);
row.querySelectorAll("figcaption p").forEach(sentence => sentence.remove());
const charts = [...row.querySelectorAll(".chart")];
charts.forEach(chart => chart.style.height = "390px");
Promise.all(charts.map(chart => Plotly.Plots.resize(chart))).then(() => done());
"""


def large_model() -> None:
    if not STORE.numbers():
        # Fitting takes gigabytes, which would count as the report's.
        saving = multiprocessing.get_context("fork").Process(
            target=lambda: STORE.save(fit(speed_path(10)).model)
        )
        saving.start()
        saving.join()
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "report.html")
        command = ["report", "--model", STORE.path, "--output", str(page), "--master", "local[2]"]
        seconds, _ = timed(lambda: hanova(*command))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        record(
            "report",
            cells=STORE.version().summary.cells,
            seconds_with_spark_start=seconds,
            file_megabytes=page.stat().st_size / 1e6,
            peak_driver_python_megabytes=peak / (2**20 if sys.platform == "darwin" else 2**10),
        )


def picture() -> None:
    """Three charts of the flights' report, as Chromium draws them."""
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        model, page = f"{folder}/model", Path(folder, "report.html")
        columns = ["--factors", "carrier,dest,month,hour", "--response", "arr_delay"]
        hanova("demo", "--export", folder)
        hanova("fit", f"{folder}/train.csv", *columns, "--model", model)
        hanova("report", "--model", model, "--output", str(page))
        show(browser, page, width=1200, scale=1.5)
        browser.execute_async_script(SIDE_BY_SIDE, PICTURED)
        shot = Image.open(io.BytesIO(browser.find_element("id", "picture").screenshot_as_png))
    small = shot.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=0)
    small.save(plot_path("report.png"), optimize=True)


def hanova(*arguments: str) -> None:
    if status := main(arguments):
        sys.exit(status)


if __name__ == "__main__":
    run_cases(large_model, picture)
