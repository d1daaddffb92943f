import re
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT
from tests.integration.conftest import python_without_the_package

pytestmark = pytest.mark.integration


def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "benchmarks", "*.egg-info"))
    subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, source], check=True)
    python = python_without_the_package(tmp_path / "env")
    install = ["-m", "pip", "install", "--no-deps", "--ignore-installed", *tmp_path.glob("*.whl")]
    subprocess.run([python, *install], check=True)

    environment = {"PATH": "/usr/bin:/bin", "HOME": str(tmp_path)}
    environment["JDK_JAVA_OPTIONS"] = "-XX:TieredStopAtLevel=1"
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
