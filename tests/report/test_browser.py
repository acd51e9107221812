"""The report in headless Chromium."""

import io
import os
import re
import shutil
import unicodedata
from contextlib import contextmanager

import numpy as np
import pdfplumber
import pytest
from PIL import Image

import irtsae
from tests.helpers import short_fit
from tests.report.test_times import SHAPES

pytestmark = pytest.mark.slow

FLAGS = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip
WIDTHS = [1200, 360]


@pytest.fixture(scope="module")
def browser():
    unavailable = pytest.fail if os.environ.get("CI") else pytest.skip
    found = list(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])))
    if not found:
        unavailable("the browser tests need chromium on PATH")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        unavailable("the browser tests need playwright")
    root = hasattr(os, "geteuid") and os.geteuid() == 0  # Chromium has no sandbox for root
    with sync_playwright() as driver:
        chromium = driver.chromium.launch(
            executable_path=found[0], args=FLAGS, chromium_sandbox=not root
        )
        yield chromium
        chromium.close()


@contextmanager
def opened(browser, path, width, **options):
    """The page, which must load whole, fit the window, and ask for nothing but itself."""
    size = {"width": width, "height": 800}
    with browser.new_context(viewport=size, offline=True, **options) as context:
        page, requests, complaints = context.new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(path.as_uri())
        sizes = page.evaluate("[...document.images].map(i => i.complete && i.naturalWidth)")
        assert len(sizes) >= 7 and all(sizes)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        yield page
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        assert complaints == []


@pytest.mark.parametrize("width", WIDTHS)
def test_the_report_renders_offline(browser, small_report, width):
    with opened(browser, small_report, width) as page:
        assert page.locator("#verdict h2").bounding_box()["y"] < 200
        assert page.locator("#findings li").first.bounding_box()["y"] < 600
        assert page.locator("#alarm").count() == 0
        picture = Image.open(io.BytesIO(page.get_by_role("region", name="Area means").screenshot()))
        red, _, blue = np.moveaxis(np.array(picture.convert("RGB"), int), 2, 0)
        assert (blue - red > 60).mean() > 0.002  # the blue intervals are really painted
        table = page.get_by_role("region", name="The comparison, area by area")
        assert not table.is_visible()
        page.get_by_text("The comparison, area by area").click()
        assert table.is_visible()


@pytest.mark.parametrize("width", WIDTHS)
def test_subgroups_render_as_text(browser, divided_report, width):
    with opened(browser, divided_report, width) as page:
        page.locator("nav").get_by_role("link", name="Subgroups").click()
        assert page.locator("#subgroups h2").bounding_box()["y"] < 200
        assert page.get_by_alt_text("Gaps by band").is_visible()
        assert page.locator("#injected, td:not(.bar) *").count() == 0


@pytest.mark.parametrize("width", WIDTHS)
def test_the_alarm_stays_on_screen(browser, rough_report, width):
    with opened(browser, rough_report, width) as page:
        assert page.title().startswith("NOT CONVERGED")
        page.get_by_role("link", name="Reproduce").click()
        assert page.evaluate("scrollY") > 1000
        assert page.locator("#alarm").bounding_box()["y"] == 0


def test_labels_show_as_text(browser, rough_report, odd_areas, odd_item):
    # Without the page's content policy, so that the escaping alone is on trial.
    with opened(browser, rough_report, 1200, bypass_csp=True) as page:
        assert set(odd_areas) <= set(page.locator("#estimates td").all_inner_texts())
        assert page.get_by_alt_text(f"Curve of item {odd_item}").is_visible()
        assert page.locator("main script, #injected, td:not(.bar) *").count() == 0
        assert page.title() != "run"


def test_three_thousand_areas(browser, tmp_path):
    truth = irtsae.simulate(students=12_000, areas=3000, sampled_areas=2400, items=8, random_seed=1)
    model = irtsae.JointModel(truth.assessment(), area_formula="spending", item_model="2pl")
    with pytest.warns(irtsae.IrtsaeWarning, match="NOT converged"):
        fit = irtsae.sample(model, chains=1, draws=100, random_seed=1, progressbar=False)
    comparison = irtsae.compare_with_eblup(fit)
    names = {area: f"Escuela {k}" for k, area in enumerate(fit.model.data.area_labels)}
    names[wanted := fit.model.data.area_labels[1234]] = "San José"
    path = irtsae.write_report(
        fit, tmp_path / "r.html", comparison=comparison, cuts=[400, 550], area_names=names
    )
    assert path.stat().st_size < 4e6
    with opened(browser, path, 1200) as page:
        chart = page.get_by_role("region", name="Area means")
        rows, search = (
            chart.locator("tbody tr:not([hidden])"),
            page.get_by_label("Find in Area means"),
        )
        assert rows.count() == 3000
        assert page.evaluate("document.documentElement.scrollHeight") < 14_000
        rows.nth(2000).scroll_into_view_if_needed()
        assert 0 <= chart.locator(".axis").bounding_box()["y"] - chart.bounding_box()["y"] < 3
        for words in ("jose SAN", wanted):
            search.fill(words)
            assert rows.count() == 1 and "San José" in rows.inner_text()
        search.fill("")
        for sign in (1, -1):
            chart.get_by_role("button", name="students").click()
            sizes = np.array(rows.locator("td:nth-child(3)").all_text_contents(), int)
            np.testing.assert_array_equal(sizes, np.sort(fit.model.data.area_sizes)[::sign])
        chart.get_by_role("button", name="area").click()
        assert rows.nth(10).inner_text().startswith("Escuela 10 ")


@pytest.fixture(scope="module")
def layered_report(layered_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "layered.html"
    comparison = irtsae.compare_with_eblup(layered_fit)
    return irtsae.write_report(
        layered_fit, path, comparison=comparison, cuts=[500], boundaries=SHAPES
    )


@pytest.fixture(scope="module")
def tall_report(tmp_path_factory):
    """As many areas as a chart can name."""
    data = irtsae.simulate(students=600, areas=60, items=6, random_seed=1).assessment()
    fit = short_fit(irtsae.JointModel(data, item_model="2pl", subgroups="female"))
    path = tmp_path_factory.mktemp("report") / "tall.html"
    return irtsae.write_report(fit, path, comparison=irtsae.compare_with_eblup(fit), cuts=[500])


def squeezed(text):
    return re.sub(r"\s", "", unicodedata.normalize("NFKC", text))


@pytest.mark.parametrize(
    ("name", "scripts"),
    [("small", True), ("small", False), ("tall", True), ("layered", True)],
)
def test_the_report_prints_whole_on_a4(browser, request, name, scripts):
    with browser.new_context(java_script_enabled=scripts) as context:
        page = context.new_page()
        page.goto(request.getfixturevalue(f"{name}_report").as_uri())
        headings = page.locator("h2, h3, summary").all_text_contents()
        last_rows = page.locator("tbody tr:last-child").all_text_contents()
        printed = page.pdf(format="A4")
        page.emulate_media(media="print")
        page.set_viewport_size({"width": 680, "height": 800})  # 180 mm
        assert page.evaluate("document.documentElement.scrollWidth") <= 680
        heights = page.evaluate("[...document.querySelectorAll('figure')].map(f => f.offsetHeight)")
        assert max(heights) < 860  # of a page's 994, which leaves room for a heading
    with pdfplumber.open(io.BytesIO(printed)) as pdf:
        pages = [
            page.crop((0, 0, page.width, page.height - 50)).extract_text(use_text_flow=True)
            for page in pdf.pages
        ]
        assert f"1 of {len(pages)}" in pdf.pages[0].extract_text()
    whole = squeezed("".join(pages))
    assert [text for text in headings + last_rows if squeezed(text) not in whole] == []
    for text in pages:
        assert squeezed(text.splitlines()[-1]) not in map(squeezed, headings)
        if re.search(r"(above|below|unclear)$", text, re.MULTILINE):  # a row of the main chart
            assert "reliability" in text
