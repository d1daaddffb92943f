"""The report in headless Chromium."""

import json

import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.support.wait import WebDriverWait

from hanova_spark.cli.main import main
from tests.browser import chromium, show, wait_until_drawn
from tests.report.tables import MARKUP, report_of

pytestmark = pytest.mark.integration

WIDE, NARROW = 1280, 360
HARD_TO_DRAW = [
    "one row",
    "constant, given penalties",
    "huge offset",
    "wild weights",
    "reml, units",
]

MARKS = """
return Object.fromEntries([...document.querySelectorAll("figure")].map(figure => [
    figure.dataset.chart, figure.querySelectorAll(".point, .js-line, .hm image").length]));
"""
CUT_OFF = """
return [...document.querySelectorAll(".chart text")].filter(text => {
    const own = text.getBoundingClientRect(), box = text.closest(".chart").getBoundingClientRect();
    return own.width && (own.left < box.left - 1 || own.right > box.right + 1
        || own.top < box.top - 1 || own.bottom > box.bottom + 1);
}).map(text => text.textContent);
"""
TEXTS = "return [...document.querySelectorAll(arguments[0])].map(each => each.textContent)"


@pytest.fixture(scope="module")
def session():
    with chromium() as browser:
        yield browser


@pytest.fixture
def browser(session):
    """After each test, the console must be clean and nothing but the page have been asked for."""
    session.get("about:blank")
    for log in ("browser", "performance"):
        session.get_log(log)
    yield session
    assert session.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in session.get_log("performance")]
    asked = [
        event["params"]["request"]["url"]
        for event in events
        if event["method"] == "Network.requestWillBeSent"
    ]
    assert {url for url in asked if not url.startswith(("data:", "about:"))} == {
        session.current_url
    }


@pytest.fixture(scope="module")
def flights(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flights")
    model, page = ["--model", f"{folder}/model"], folder / "report.html"
    columns = ["--factors", "carrier,dest,month,hour", "--response", "arr_delay"]
    assert main(["demo", "--export", str(folder)]) == 0
    assert main(["fit", f"{folder}/train.csv", *columns, *model]) == 0
    assert main(["report", *model, "--output", str(page), "--test", f"{folder}/test.csv"]) == 0
    return page


def open_report(browser, kind, folder, width):
    report = report_of(kind)
    report.save(folder / "report.html")
    show(browser, folder / "report.html", width)
    return report


@pytest.mark.parametrize("width", [WIDE, NARROW])
def test_the_flights_report_draws_and_fits_the_screen(browser, flights, width):
    show(browser, flights, width)
    marks = browser.execute_script(MARKS)
    assert len(marks) == 16
    assert all(marks.values())
    assert marks["levels:month"] == 3 * 12  # raw, estimated and adjusted
    assert marks["shrinkage"] > 1500
    assert browser.execute_script("return document.documentElement.scrollWidth") == width
    assert browser.execute_script(CUT_OFF) == []


@pytest.mark.parametrize("kind", HARD_TO_DRAW)
def test_odd_models_draw(browser, tmp_path, kind):
    report = open_report(browser, kind, tmp_path, NARROW)
    marks = browser.execute_script(MARKS)
    assert set(marks) == set(report.charts)
    assert all(marks.values())
    assert browser.execute_script("return document.documentElement.scrollWidth") == NARROW


def test_labels_stay_text(browser, tmp_path):
    open_report(browser, "odd labels", tmp_path, WIDE)
    assert browser.title == "<u>y</u> by <i>a</i> and $b$"
    ticks = set(browser.execute_script(TEXTS, ".ytick text"))
    assert {"<b>bold</b> &amp;", "</script><!--", "$5 to $10", "%{x}", "مرحبا"} < ticks

    dots = browser.find_elements("css selector", "[data-chart='levels:$b$'] .trace .point")[:6]
    tooltips = []

    def new_tooltips(_):
        return set(browser.execute_script(TEXTS, ".hovertext")) - set(tooltips)

    for dot in dots:
        browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", dot)
        ActionChains(browser, duration=0).move_to_element(dot).perform()
        tooltips += WebDriverWait(browser, 10, 0.05).until(new_tooltips)
    assert any(text.startswith(MARKUP) for text in tooltips)
    assert browser.find_elements("css selector", "main :is(img, b, i, u, .chart a)") == []


def test_a_notebook_can_show_the_whole_report(browser, tmp_path):
    report, page = report_of("one factor"), tmp_path / "notebook.html"
    page.write_text(f'<meta charset="utf-8">{report._repr_html_()}', "utf-8")
    browser.get(page.as_uri())
    browser.switch_to.frame(0)
    wait_until_drawn(browser)
    browser.find_element("link text", "Checks on the fit").click()
    WebDriverWait(browser, 10, 0.05).until(lambda _: browser.execute_script("return scrollY"))
    assert set(browser.execute_script(MARKS)) == set(report.charts)
    browser.switch_to.default_content()
