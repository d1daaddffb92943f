"""Imports point one way."""

import ast
from graphlib import TopologicalSorter

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "hanova_spark"
BELOW_MODEL = {"core", "frames", "engines", "io"}
MAY_IMPORT = {
    "core": set(),
    "frames": {"core"},
    "engines": {"core", "frames"},
    "io": {"core", "frames"},
    "model": BELOW_MODEL,
    "report": {*BELOW_MODEL, "model"},
    "nightly": {*BELOW_MODEL, "model"},
    "ml": {*BELOW_MODEL, "model", "report"},
    "sklearn": {*BELOW_MODEL, "model", "report"},
    "cli": {*BELOW_MODEL, "model", "report", "nightly"},
}


def imports(folder, pattern="**/*.py"):
    """What the files import, with the names taken from each module, since those may be modules."""
    for file in (PACKAGE / folder).glob(pattern):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


def test_every_package_has_its_place():
    assert {file.parent.name for file in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    used = {name.split(".")[1] for name in imports(layer) if name.startswith("hanova_spark.")}
    assert {"core"} <= used <= {layer, *MAY_IMPORT[layer]}, layer


def test_the_maths_imports_no_spark():
    assert not [name for name in imports("core") if name.startswith(("pyspark", "py4j"))]


@pytest.mark.parametrize(
    ("folder", "others"),
    [
        ("core/hanova", ["core.mixed"]),
        ("core/mixed", ["core.hanova"]),
        ("engines", ["core.hanova", "core.mixed", "core.fitting", "core.options"]),
    ],
)
def test_the_methods_and_the_engines_know_nothing_of_each_other(folder, others):
    forbidden = tuple(f"hanova_spark.{other}" for other in others)
    assert not [name for name in imports(folder) if name.startswith(forbidden)]


def test_the_file_systems_import_each_other_in_no_circle():
    names = [file.stem for file in (PACKAGE / "io/filesystems").glob("*.py")]
    used = {
        name: {
            each.split(".")[3]
            for each in imports("io/filesystems", f"{name}.py")
            if each.startswith("hanova_spark.io.filesystems.")
        }
        for name in names
    }
    assert set(TopologicalSorter(used).static_order()) == set(names)
