"""Headless Chromium, cut off from the network."""

import contextlib
import os
import shutil

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync "
    "--disable-component-update --disable-dev-shm-usage --hide-scrollbars --force-color-profile=srgb"
)


def find_chromium():
    """The browser and its driver, or None."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    driver = shutil.which("chromedriver")
    return (browser, driver) if browser and driver else None


@contextlib.contextmanager
def chromium(loopback=False):
    """With `loopback`, pages can reach 127.0.0.1 and nothing else."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location, driver = find_chromium()
    for flag in _FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        if not loopback:
            browser.set_network_conditions(offline=True, latency=0, throughput=0)
        yield browser


def show(browser, page, width=1200, height=900, scale=1, **media):
    """Open a file or an address. `media` are features such as prefers_color_scheme="dark"."""
    metrics = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
    features = [{"name": name.replace("_", "-"), "value": value} for name, value in media.items()]
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})
    browser.get_log("browser")  # empties it
    browser.get(page if isinstance(page, str) else page.resolve().as_uri())
    browser.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")
