"""The examples in the docs run as they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from hanova_spark.cli.arguments import read_job_file
from hanova_spark.core.options import OPTIONS, Options
from tests.helpers import ROOT


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        "docs/tutorial.md",
        "README.md",
        "docs/python.md",
        pytest.param("docs/report.md", marks=pytest.mark.integration),
    ],
)
def test_examples(page, tmp_path, monkeypatch, request, hanova):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if page == "docs/python.md":
        hanova("demo", "--export", "data")
    printed, ran = "", 0
    for language, code in blocks(page):
        if language == "sh":
            printed = subprocess.check_output(["bash", "-ec", code], text=True)
        elif language == "output":
            assert code.strip() in printed
        elif language == "python":
            # The JVM keeps the working directory that it started in.
            placed = re.sub(r'"(data/\w+\.csv|\w+-model)"', rf'"{tmp_path}/\1"', code)
            exec(placed, {"spark": request.getfixturevalue("spark")})
        ran += language in ("sh", "python")
    assert ran >= 2


@pytest.mark.parametrize("name", ["flights", "paper"])
def test_job_files_hold_valid_options(name):
    settings = read_job_file(str(ROOT / "conf" / f"{name}.yaml"), [*OPTIONS, "input", "model"])
    options = Options.parse({key: value for key, value in settings.items() if key in OPTIONS})
    assert options.factors == ("carrier", "dest", "month", "hour")


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
