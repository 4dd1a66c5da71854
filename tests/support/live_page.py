"""The page of `rtkin serve` in a browser, with the actions of its user."""

from tests.support.browser import show
from tests.support.paths import ROOT
from tests.support.waiting import until

# Runs before the page's own scripts. It notes the commands that the page sends, can cut either direction of the
# WebSocket, and replaces the gamepads with `pad`.
_PROBE = """
window.probe = { sent: [], deaf: false, mute: false, pad: null };
window.WebSocket = class extends WebSocket {
  constructor(address) {
    super(address);
    probe.socket = this;
    this.addEventListener("message", event => probe.deaf && event.stopImmediatePropagation());
  }
  send(text) {
    probe.sent.push(JSON.parse(text));
    if (!probe.mute) super.send(text);
  }
};
navigator.getGamepads = () => [null, probe.pad];
"""
_CLICK = """
const [selector, label] = arguments;
const button = [...document.querySelectorAll(selector)].find(each => label === null || each.textContent === label);
return !button.matches(":disabled") && button.checkVisibility() && (button.click(), true);
"""


def patient_starter(name):
    """The text of a starter rig, with timeouts that a busy computer does not trip."""
    text = (ROOT / "rtkin" / "starters" / f"{name}.toml").read_text()
    return text.replace('feedback_timeout = "250 ms"', 'feedback_timeout = "5 s"').replace('"500 ms"', '"10 s"')


class LivePage:
    def __init__(self, browser, server):
        self.browser, self.server = browser, server
        browser.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", {"source": _PROBE})

    def open(self, width=1366, height=700, **options):
        show(self.browser, self.server.address, width, height, **options)
        self.wait_until_live()

    def run(self, script, *arguments):
        return self.browser.execute_script(script, *arguments)

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def text(self, selector):
        """Empty if it is hidden."""
        return self.run(
            "const e = document.querySelector(arguments[0]); return e.checkVisibility() ? e.innerText : ''", selector
        )

    def wait_for_text(self, selector, text):
        until(lambda: text in self.text(selector))

    def wait_until_live(self):
        until(lambda: self.run("return document.body.classList.contains('live')"))

    def click(self, selector, label=None):
        """Waits until it is enabled, and clicks it in the same instant. A busy computer can disable it at any time."""
        until(lambda: self.run(_CLICK, selector, label))

    def choose(self, chooser, label):
        self.click(f"{chooser} button", label)

    def select(self, selector, label):
        from selenium.webdriver.support.select import Select

        Select(self.find(selector)).select_by_visible_text(label)

    def fill(self, selector, *texts):
        self.run(
            "document.querySelectorAll(arguments[0]).forEach((e, i) => e.value = arguments[1][i])", selector, texts
        )

    def actions(self):
        from selenium.webdriver import ActionChains

        return ActionChains(self.browser, duration=0)

    def commands(self):
        """What the page has sent since the last call, without its pings."""
        return [message for message in self.run("return probe.sent.splice(0)") if message["command"] != "ping"]

    def set_gamepad(self, buttons=(), axes=(0, 0, 0, 0), mapping="standard"):
        """Returns once the page has read it. None for `buttons` unplugs it."""
        pressed = [{"pressed": index in (buttons or ())} for index in range(17)]
        pad = {"index": 1, "connected": True, "mapping": mapping, "axes": axes, "buttons": pressed}
        script = (
            "probe.pad = arguments[0]; dispatchEvent(new Event(probe.pad ? 'gamepadconnected' : 'gamepaddisconnected'))"
        )
        self.run(script, None if buttons is None else pad)

    def console(self):
        return [entry["message"] for entry in self.browser.get_log("browser")]
