"""Makes the README's picture. It needs Chromium, and the extra `test`.

sleepjax train --config=nightjar:demo --workdir=runs/nightjar
python docs/make_picture.py runs/nightjar
"""

import shutil
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from sleepjax.cli import main

with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
    night = f"{folder}/simulated-99-000"
    main(["simulate", "--out", folder])
    main(
        [
            "score",
            f"{night}.edf",
            f"--hypnogram={night}.csv",
            f"--model={sys.argv[1]}",
            f"--out={folder}",
        ]
    )
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": 1000, "height": 830})
    page.goto(Path(f"{night}.report.html").as_uri())
    page.screenshot(path=Path(__file__).with_name("report.png"))
