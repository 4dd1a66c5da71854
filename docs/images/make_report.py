"""Makes report.png from a run of the demo: python -m docs.images.make_report

It needs Chromium, its driver and the test extra.
"""

import io
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from tests.support.browser import chromium, show

WIDTH = 1100
_POSE = """
const slider = document.querySelector("input[type=range]");
slider.value = 0.25;
slider.dispatchEvent(new Event("input"));
"""
_BOTTOM = "return document.querySelectorAll('section')[0].getBoundingClientRect().bottom + 12"

with tempfile.TemporaryDirectory() as folder:
    subprocess.run([sys.executable, "-m", "rtkin", "demo", "--report", "demo.html"], cwd=folder, check=True)
    with chromium() as browser:
        still = {"prefers_reduced_motion": "reduce", "prefers_color_scheme": "light"}
        show(browser, Path(folder, "demo.html"), WIDTH, height=1400, scale=1.5, **still)
        browser.execute_script(_POSE)
        bottom = browser.execute_script(_BOTTOM)
        screen = Image.open(io.BytesIO(browser.get_screenshot_as_png())).convert("RGB")
top = screen.crop((0, 0, screen.width, round(bottom * screen.width / WIDTH)))
top.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=3).save(Path(__file__).with_name("report.png"), optimize=True)
