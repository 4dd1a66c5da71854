"""Makes the manual's pictures of reports, by following the tutorials: python -m docs.images.make_reports

It needs Chromium, its driver and the test extra.
"""

import contextlib
import io
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from docs.images.saving import save_small
from tests.support.browser import chromium, show
from tests.support.tutorials import follow

HERE = Path(__file__).parent.resolve()
WIDTH = 1180
_POSE = """
const slider = document.querySelector("input[type=range]");
slider.value = 0.25;
slider.dispatchEvent(new Event("input"));
"""
_BOTTOM = "return document.querySelector(arguments[0]).getBoundingClientRect().bottom + 7"
# For each picture: the page, and the last element to show.
PICTURES = {
    "report": ("demo.html", "section"),
    "tutorial_run": ("run.html", "#overview"),
    "tutorial_jam": ("jam.html", "#facts"),
    "tutorial_size_fail": ("first.html", "#overview"),
    "tutorial_size_pass": ("second.html", "#overview"),
}

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    subprocess.run([sys.executable, "-m", "rtkin", "demo", "--port", "lockstep", "--report", "demo.html"], check=True)
    for tutorial in sorted((HERE.parent / "tutorials").glob("*.md")):
        follow(tutorial)
    with chromium() as browser:
        for name, (page, last) in PICTURES.items():
            still = {"prefers_reduced_motion": "reduce", "prefers_color_scheme": "light"}
            show(browser, Path(page), WIDTH, height=1500, scale=1, **still)
            browser.execute_script(_POSE)
            bottom = browser.execute_script(_BOTTOM, last)
            screen = Image.open(io.BytesIO(browser.get_screenshot_as_png())).convert("RGB")
            top = screen.crop((0, 0, screen.width, round(bottom * screen.width / WIDTH)))
            save_small(top, HERE / f"{name}.png", colours=200)
