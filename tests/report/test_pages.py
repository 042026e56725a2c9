import shutil

import pytest

CHROMIUM = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
HOSTILE = "<img src=x onerror=alert(1)> $x_$ " + "long" * 20


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed.")
def test_reports_open_offline_on_a_phone(cli, lab, trained, tmp_path):
    sync_playwright = pytest.importorskip("playwright.sync_api").sync_playwright

    night = shutil.copy(lab / "p0.edf", tmp_path / f"{HOSTILE}.edf")
    assert (
        cli("score", night, "--model", trained, "--out", tmp_path, "--hypnogram", lab / "p0.tsv")[0]
        == 0
    )
    seen = cli(
        "score",
        lab / "p0.edf",
        "--model",
        trained,
        "--out",
        tmp_path,
        "--hypnogram",
        lab / "p0.tsv",
    )
    assert "LEAK" in seen[2]
    assert cli("compare", trained, trained, "--out", tmp_path)[0] == 0
    assert (
        cli("score", lab / "p1.edf", lab / "p2.edf", "--model", trained, "--out", tmp_path)[0] == 0
    )
    pages = {
        trained / "report.html": 8,
        tmp_path / f"{HOSTILE}.report.html": 2,
        tmp_path / "comparison.html": 3,
        tmp_path / "index.html": 0,
    }
    with sync_playwright() as playwright:
        quiet = [
            "--disable-gpu",
            "--disable-quic",
            "--disable-background-networking",
            "--disable-component-update",
        ]
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=quiet)
        for file, figures in pages.items():
            page, problems, requests = (
                browser.new_page(viewport={"width": 360, "height": 700}),
                [],
                [],
            )
            page.on("console", lambda message, found=problems: found.append(message.text))
            page.on("pageerror", lambda error, found=problems: found.append(error))
            page.on("request", lambda request, found=requests: found.append(request.url))
            page.goto(file.as_uri())
            page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
            assert (
                not problems and len([url for url in requests if not url.startswith("data:")]) == 1
            )
            assert (
                page.evaluate("[...document.images].map(i => i.naturalWidth > 300)")
                == [True] * figures
            )
            assert page.evaluate("document.documentElement.scrollWidth") <= 360
            assert "not a medical device" in page.inner_text("footer")
        browser.close()
