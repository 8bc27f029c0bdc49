"""Make report.png, the picture of the demo's report: `make picture`. It needs chromium on the PATH."""

import shutil
import sys
import tempfile
from pathlib import Path

from csm_stream.cli.main import main
from tests.report.chromium import launched, opened, settled

program = shutil.which("chromium") or sys.exit("the picture needs chromium on the PATH")
with tempfile.TemporaryDirectory() as folder, launched(program) as browser:
    path = Path(folder) / "demo.html"
    main(["demo", "--report", str(path)])
    with opened(browser, path, 1360, 776) as page:
        page.click("tbody tr")
        page.click("#zoom-out")
        page.mouse.move(0, 0)
        settled(page)
        page.screenshot(path=Path(__file__).with_name("report.png"))
