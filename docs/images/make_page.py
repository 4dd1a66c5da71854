"""Makes page.png from the simulated gimbal: python -m docs.images.make_page

It needs Chromium, its driver and the test extra. Run it on an idle computer.
"""

import io
import sys
import tempfile
from pathlib import Path

from PIL import Image

from tests.support.browser import chromium
from tests.support.live_page import LivePage, patient_starter
from tests.support.paths import ROOT
from tests.support.serving import Server

WIDTH, HEIGHT = 1440, 790
SCANS = 3
"""The plots are full after two. The picture is taken during the last."""
# Holds the page still when the platform leans towards the viewer, however long the screenshot then takes.
_FREEZE = """
const done = arguments[0];
probe.socket.addEventListener("message", ({ data }) => {
  const { motion_time, pointing } = JSON.parse(data);
  if (!(motion_time > 1.5 && pointing.azimuth > 1 && pointing.azimuth < 1.8)) return;
  const now = performance.now();
  [probe.deaf, performance.now] = [true, () => now];
  done();
});
"""

with tempfile.TemporaryDirectory() as folder:
    rig = Path(folder, "gimbal.toml")
    rig.write_text(patient_starter("gimbal"))
    with Server(rig, cwd=folder) as server, chromium(loopback=True) as browser:
        page = LivePage(browser, server)
        page.open(WIDTH, HEIGHT, scale=1.2, prefers_color_scheme="light")
        page.find("#motion-file").send_keys(str(ROOT / "rtkin" / "starters" / "scan.csv"))
        page.run("scrollTo(0, 0)")
        for _ in range(SCANS):
            server.until(lambda state: not state["moving"])
            page.click("#play-button")
            server.until(lambda state: state["activity"] == "play")
        browser.execute_async_script(_FREEZE)
        screen = Image.open(io.BytesIO(browser.get_screenshot_as_png())).convert("RGB")
        if page.text("#fault") or page.text("#refusal") or "No live data" in page.text("#log"):
            sys.exit(f"The run was disturbed, so page.png is unchanged:\n{page.text('#log')}")
screen.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=3).save(Path(__file__).with_name("page.png"), optimize=True)
