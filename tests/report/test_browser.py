"""The report in headless Chromium."""

import io
import os
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image

import irtsae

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
        assert len(sizes) >= 8 and all(sizes)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        yield page
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        assert complaints == []


@pytest.mark.parametrize("width", WIDTHS)
def test_the_report_renders_offline(browser, small_report, width):
    with opened(browser, small_report, width) as page:
        assert page.locator("#verdict h2").bounding_box()["y"] < 200
        assert page.locator("#alarm").count() == 0
        picture = Image.open(io.BytesIO(page.get_by_alt_text("Area means").screenshot()))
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
        assert page.locator("#injected, td *").count() == 0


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
        assert page.locator("script, #injected, td *").count() == 0
        assert page.title() != "run"


def test_three_thousand_areas(browser, tmp_path):
    truth = irtsae.simulate(students=12_000, areas=3000, sampled_areas=2400, items=8, random_seed=1)
    model = irtsae.JointModel(truth.assessment(), area_formula="spending", item_model="2pl")
    with pytest.warns(irtsae.IrtsaeWarning, match="NOT converged"):
        fit = irtsae.sample(model, chains=1, draws=100, random_seed=1, progressbar=False)
    comparison = irtsae.compare_with_eblup(fit)
    path = irtsae.write_report(fit, tmp_path / "r.html", comparison=comparison, cuts=[400, 550])
    assert path.stat().st_size < 4e6
    with opened(browser, path, 1200) as page:
        assert page.get_by_role("region", name="Area means").locator("tbody tr").count() == 3000
        assert page.evaluate("document.documentElement.scrollHeight") < 12_000
