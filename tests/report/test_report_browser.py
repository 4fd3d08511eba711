import shutil

import pytest

from pairgee_spark.report.page import render_files
from tests.report.report_document import HOSTILE, record, with_wards

pytestmark = pytest.mark.platform
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
]


def test_the_report_loads_alone_and_shows_names_as_text(tmp_path):
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "install chromium"
    source = with_wards([*HOSTILE, "w" * 200, *(f"ward {i}" for i in range(95))])
    report = tmp_path / "report.html"
    report.write_bytes(render_files(record(source))["report"])
    events, requests = [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=QUIET).new_page()
        for kind in ("console", "pageerror"):
            page.on(kind, lambda event: events.append(str(event)))
        page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(report.as_uri(), wait_until="networkidle")

        for name in HOSTILE:
            assert f"ward: {name} against base" in page.inner_text("#estimates")
            assert f"ward: {name}" in page.inner_text("#balance")
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 4
        for media, width in (("screen", 1280), ("screen", 400), ("print", 670)):
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert events == []
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
