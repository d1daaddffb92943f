"""The examples in the docs and the docstrings run as they are written."""

import doctest
import inspect
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import hanova_spark
from hanova_spark import (
    ConvergenceWarning,
    Hanova,
    HanovaEncoder,
    HanovaEncoderModel,
    HanovaError,
    HanovaModel,
    HanovaWarning,
    sklearn,
)
from hanova_spark.cli.arguments import read_job_file
from hanova_spark.core.options import OPTIONS, Options
from hanova_spark.report.document import Report
from tests.helpers import ROOT


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


DECIMAL = re.compile(r"(-?\d+\.\d+)")


def after(shown, printed):
    """What was printed after the shown lines, which must all be there, together and in order.

    A line of ``...`` stands for any lines, and a line that ends in ``...`` for any ending. Runs
    of spaces count as one, and a decimal's last digit may round the other way on another machine.
    """
    pattern = ""
    for line in shown.strip().splitlines():
        parts = DECIMAL.split(" ".join(line.removesuffix("...").split()))
        words = "".join(near(part) if i % 2 else re.escape(part) for i, part in enumerate(parts))
        words = words.replace(r"\ ", " +") + (".*" if line.endswith("...") else " *")
        pattern += r"(?:.*\n)*?" if line.strip() == "..." else rf"^ *{words}\n"
    found = re.search(pattern, printed, re.MULTILINE)
    assert found, f"The page shows:\n{shown}\nThe command printed:\n{printed}"
    return printed[found.end() :]


def near(number):
    digits = len(number.partition(".")[2])
    choices = (f"{float(number) + step / 10**digits:.{digits}f}" for step in (-1, 0, 1))
    return f"(?:{'|'.join(map(re.escape, choices))})"


def test_shown_output_must_be_whole_lines_in_order():
    printed = "a   1\nb  22\n\nc 3.142 7\nd\n"
    assert after("c 3.141 ...", after("a 1\nb 22\n", printed)) == "d\n"
    assert after("a 1\n...\nd", printed) == ""
    for wrong in ("b 2", "22", "c 3.140 7", "a 1\nd", "d\n...\na 1"):
        with pytest.raises(AssertionError):
            after(wrong, printed)


@pytest.mark.parametrize(
    "page",
    [
        "docs/lme4.md",
        "docs/units.md",
        pytest.param("README.md", marks=pytest.mark.integration),
        *(
            pytest.param(f"docs/{name}.md", marks=pytest.mark.integration)
            for name in ("tutorial", "python", "report", "rates", "surveys", "comparisons")
        ),
        pytest.param("docs/trends.md", marks=pytest.mark.integration),
        pytest.param("docs/amounts.md", marks=pytest.mark.integration),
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
            printed = after(code, printed)
        elif language == "rounded":  # output that the page shows to one decimal place
            printed = after(code, DECIMAL.sub(lambda found: f"{float(found[0]):.1f}", printed))
        elif language == "python":
            # The JVM keeps the working directory that it started in.
            placed = re.sub(r'"(data/[\w*]+\.csv|\w+-model)"', rf'"{tmp_path}/\1"', code)
            exec(placed, {"spark": request.getfixturevalue("spark")})
        ran += language in ("sh", "python")
    assert ran >= 2


@pytest.mark.parametrize("name", ["flights", "paper"])
def test_job_files_hold_valid_options(name):
    settings = read_job_file(str(ROOT / "conf" / f"{name}.yaml"), [*OPTIONS, "input", "model"])
    options = Options.parse({key: value for key, value in settings.items() if key in OPTIONS})
    assert options.factors == ("carrier", "dest", "month", "hour")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {name}#{anchor}"


ON_SPARK = [Hanova, HanovaModel, HanovaEncoder, HanovaEncoderModel]
ERRORS = [HanovaError, HanovaWarning, ConvergenceWarning]
IN_PROCESS = [
    sklearn.HanovaRegressor,
    sklearn.HanovaClassifier,
    sklearn.HanovaEncoder,
    Report,
    *ERRORS,
]
NOT_BUILT_BY_USERS = [HanovaModel, HanovaEncoderModel, Report]


def full_name(kind):
    return f"{kind.__module__}.{kind.__name__}"


def methods(kind):
    """The public methods and properties that this package defines, inherited ones included."""
    for name in dir(kind):
        member = getattr(kind, name, None)
        member = member.fget if isinstance(member, property) else member
        is_ours = str(getattr(member, "__module__", "")).startswith("hanova_spark")
        if is_ours and inspect.isroutine(member) and not name.startswith("_"):
            yield name, member


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


def documented(doc):
    section = re.search(r"^Parameters\n-+\n(.*?)\n\n", doc, re.MULTILINE | re.DOTALL)
    return re.findall(r"^\**(\w+)", section[1], re.MULTILINE) if section else []


def test_every_public_class_is_checked():
    public = {getattr(each, name) for each in (hanova_spark, sklearn) for name in each.__all__}
    assert public == {*ON_SPARK, *IN_PROCESS}


@pytest.mark.parametrize("kind", [*ON_SPARK, *IN_PROCESS], ids=full_name)
def test_help_is_enough(kind):
    doc = inspect.cleandoc(kind.__doc__)
    assert ">>>" in doc
    if kind in (Hanova, HanovaEncoder):
        assert sorted(documented(doc)) == [param.name for param in kind().params]
    elif kind not in NOT_BUILT_BY_USERS and inspect.isfunction(kind.__init__):
        assert documented(doc) == arguments(kind.__init__)
    assert not re.search(r"--[a-z]", doc.replace("--json", "")), "A flag must show as an argument."

    for name, method in methods(kind):
        doc = inspect.cleandoc(method.__doc__ or "")
        if method.__name__ in ("getter", "setter"):  # of a Spark param, which the class describes
            assert all(word in doc for word in [name[4:], *arguments(method)]), name
            assert "--" not in doc, name
            continue
        assert documented(doc) == arguments(method), name
        assert ">>>" in doc, name
        assert "Returns\n---" in doc or method.__annotations__["return"] == "None", name


def run_docstrings(kind, names, folder, monkeypatch):
    """The examples of the methods continue from that of their class."""
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    runner, failures = doctest.DocTestRunner(verbose=False), []
    for name, owner in [(kind.__name__, kind), *methods(kind)]:
        if kind is sklearn.HanovaClassifier and owner is getattr(
            sklearn.HanovaRegressor, name, None
        ):
            continue  # it continues from the regressor's example, and is run there
        test = doctest.DocTestParser().get_doctest(owner.__doc__, names, name, None, None)
        runner.run(test, out=failures.append, clear_globs=False)
        names = test.globs if owner is kind else names
    assert runner.tries
    assert not failures, "".join(failures)


@pytest.mark.parametrize("kind", IN_PROCESS, ids=full_name)
def test_docstring_examples(kind, tmp_path, monkeypatch):
    run_docstrings(kind, {}, tmp_path, monkeypatch)


@pytest.mark.integration
@pytest.mark.parametrize("kind", ON_SPARK, ids=full_name)
def test_docstring_examples_on_spark(kind, spark, tmp_path, monkeypatch):
    run_docstrings(kind, {"spark": spark}, tmp_path, monkeypatch)
