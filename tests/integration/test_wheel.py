import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.browser import chromium, show
from tests.helpers import EXAMPLE, QUICK_JVM, ROOT, example_rows
from tests.integration.conftest import python_without_the_package

pytestmark = pytest.mark.integration


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    source = folder / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "benchmarks", "*.egg-info"))
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, source], check=True)
    (built,) = folder.glob("*.whl")
    return built


def test_the_demo_runs_from_a_wheel_outside_the_checkout(wheel, tmp_path):
    python = python_without_the_package(tmp_path / "env")
    install = ["-m", "pip", "install", "--no-deps", "--ignore-installed", wheel]
    subprocess.run([python, *install], check=True)

    environment = {"PATH": "/usr/bin:/bin", "HOME": str(tmp_path)}
    environment["JDK_JAVA_OPTIONS"] = QUICK_JVM
    demo = [python.with_name("hanova"), "demo"]
    out = subprocess.check_output(demo, cwd=tmp_path, env=environment, text=True)
    mean, raw, hanova = (
        float(re.search(rf"^{name} +([\d.]+)", out, re.MULTILINE)[1])
        for name in ("grand mean", "raw cell means", "HANOVA after cell step")
    )
    assert mean == pytest.approx(45.090, abs=0.001)
    assert hanova == pytest.approx(42.945, rel=0.005)
    assert hanova < raw
    assert re.search(r"Engine +blocks", out)


def python_without_the_extras(folder):
    """Sees links to this environment's libraries, but for plotly, openpyxl and hanova-spark."""
    python, links = python_without_the_package(folder), folder / "libraries"
    links.mkdir()
    for library in Path(sysconfig.get_path("purelib")).iterdir():
        if not re.search("plotly|openpyxl|hanova", library.name):
            (links / library.name).symlink_to(library)
    (listing,) = folder.glob("lib/*/site-packages/libraries.pth")
    listing.write_text(str(links))
    return python


def test_from_a_workbook_to_a_report_once_the_extras_are_installed(wheel, tmp_path):
    python = python_without_the_extras(tmp_path / "env")

    def run(*command):
        bare = {"HOME": str(tmp_path)}  # and so no Java
        return subprocess.run(command, cwd=tmp_path, env=bare, capture_output=True, text=True)

    def install(extras):
        pip = [python, "-m", "pip", "install", "--no-compile", f"{wheel}{extras}"]
        subprocess.run(pip, cwd=tmp_path, env=os.environ | {"PYTHONPATH": ""}, check=True)

    install("")
    hanova, rows = python.with_name("hanova"), EXAMPLE / "rows.csv"
    fitted = run(hanova, "fit", rows, "--factors", "a,b,c", "--response", "y", "--model", "model")
    assert fitted.returncode == 0, fitted.stderr
    report = [hanova, "report", "--model", "model", "--output", "report.html", "--test", rows]
    refused = run(*report)
    assert refused.returncode == 2
    assert "pip install '.[report]'" in refused.stderr
    assert len(refused.stderr.splitlines()) == 1
    example_rows().to_excel(tmp_path / "rows.xlsx", index=False, startrow=2)
    from_workbook = [hanova, "fit", "rows.xlsx", "--factors=a,b,c", "--response=y", "--model=model"]
    refused = run(*from_workbook)
    assert (refused.returncode, "pip install '.[xlsx]'" in refused.stderr) == (2, True)

    install("[report,sklearn,xlsx]")
    assert "600 rows in 147 cells" in run(*from_workbook, "--method=reml").stdout
    written = run(*report)
    assert written.returncode == 0, written.stderr
    with chromium() as browser:
        show(browser, tmp_path / "report.html", 1280)
        assert browser.find_elements("css selector", "[data-chart=held_out] .point")
    code = "from hanova_spark.sklearn import *; print(HanovaRegressor.load('model').report())"
    assert "levels:a" in run(python, "-c", code).stdout
