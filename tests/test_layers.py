import ast

from tests.helpers import ROOT

LAYERS = ["core", "engines", "io", "model", "report", "ml", "sklearn", "cli"]


def imports(layer):
    for file in (ROOT / "hanova_spark" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield node.module
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    for place, layer in enumerate(LAYERS):
        used = {name.split(".")[1] for name in imports(layer) if name.startswith("hanova_spark.")}
        assert {"core"} <= used <= {layer, *LAYERS[: min(place, LAYERS.index("ml"))]}, layer


def test_the_maths_imports_no_spark():
    assert not [name for name in imports("core") if name.startswith(("pyspark", "py4j"))]
