"""The live page in Chromium, against one simulated gimbal. Motion is judged by the simulator's true position.

On a busy computer the page's data can go stale at any time, and it then rightly drops a command or ends a jog. So
these tests repeat an action, as a user would, until the machine has taken it.
"""

import json
import threading
import time

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtkin import Recording
from tests.support.browser import chromium
from tests.support.live_page import LivePage, patient_starter
from tests.support.serving import Server
from tests.support.tools import require
from tests.support.waiting import until

MARKUP = "<img src=x onerror=alert(1)></title>&amp;"
NAME = MARKUP + " wide" * 20
X_UP, Y_DOWN = ".axis:nth-child(1) .up", ".axis:nth-child(2) .down"
RUN, STOP = 4, 1  # a gamepad's LB and B


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    require("chromium", "chromedriver")
    folder = tmp_path_factory.mktemp("page")
    (folder / "rig.toml").write_text(patient_starter("gimbal").replace('"Direct-drive gimbal"', json.dumps(NAME)))
    with Server(folder / "rig.toml", cwd=folder) as server, chromium(loopback=True) as browser:
        page = LivePage(browser, server)
        page.open()
        yield page


@pytest.fixture
def page(shared):
    """Enabled and at rest, with nobody in control."""
    server = shared.server
    for command in ("stop", "clear", "recover"):
        server.do(command)
    if np.abs(degrees(shared)).max() > 20:
        server.do("move", drives=[0, 0, 0])
    server.settle()
    server.do("release")
    shared.run("scrollTo(0, 0); probe.deaf = probe.mute = false")
    shared.wait_for_text("#holder", "Nobody")
    shared.choose("#frames", "Drives")
    shared.choose("#speeds", "1%")
    shared.commands()
    yield shared
    shared.actions().reset_actions()
    shared.set_gamepad(None)
    assert shared.console() == []


def degrees(page):
    return np.degrees(page.server.truth()["q"])


def repeat(action, condition):
    for _ in range(20):
        action()
        deadline = time.monotonic() + 3
        while time.monotonic() < deadline:
            if condition():
                return
            time.sleep(0.02)
    pytest.fail("the action had no effect")


def hold(page, press):
    """Returns once the machine has moved by half a degree and is still being jogged."""
    start = degrees(page)
    repeat(
        press, lambda: np.abs(degrees(page) - start).max() > 0.5 and page.run("return document.querySelector('.held')")
    )


def mouse(page, button):
    return lambda: (
        page.actions().move_to_element(page.find("#holder")).release().click_and_hold(page.find(button)).perform()
    )


def gamepad(page, axes):
    def press():
        for buttons, sticks in (([], [0] * 4), ([RUN], [0] * 4), ([RUN], axes)):
            page.set_gamepad(buttons, sticks)

    return press


def go_to(page, *targets):
    def click():
        page.fill("#axes input", *targets)
        page.click("#go")

    page.commands()
    repeat(click, lambda: any(message["command"] == "move" for message in page.commands()))


def arrives(read, expected):
    until(lambda: np.abs(read() - np.array(expected)).max() < 0.1)


def stays_at_rest(page):
    """The page asks for no more motion, and the machine has none. Returns where it is."""
    page.server.settle()
    page.commands()
    here, start = degrees(page), page.server.get("state")["time"]
    page.server.until(lambda state: state["time"] > start + 0.2)
    assert page.commands() == []
    assert degrees(page) == pytest.approx(here, abs=0.1)
    return here


def test_a_jog_moves_one_drive_while_its_button_is_held(page):
    start = degrees(page)
    hold(page, mouse(page, Y_DOWN))
    page.actions().release().perform()
    end = stays_at_rest(page)
    assert end[1] < start[1] - 0.4
    assert end[[0, 2]] == pytest.approx(start[[0, 2]], abs=0.1)
    shown = "return [...document.querySelectorAll('#axes output')].map(e => parseFloat(e.value.replace('−', '-')))"
    arrives(lambda: np.array(page.run(shown)), end)


ENDINGS = {
    "the pointer slides off": lambda page: page.actions().move_to_element(page.find("#holder")).perform(),
    "the pointer is cancelled": lambda page: page.run(
        "arguments[0].dispatchEvent(new Event('pointercancel'))", page.find(X_UP)
    ),
    "the window loses the focus": lambda page: page.run("dispatchEvent(new Event('blur'))"),
    "the tab is hidden": lambda page: page.run("document.dispatchEvent(new Event('visibilitychange'))"),
    "the space bar": lambda page: page.actions().send_keys(" ").perform(),
    "another client stops": lambda page: page.server.do("stop"),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_jog_ends_although_the_button_is_still_down(page, ending):
    hold(page, mouse(page, X_UP))
    ENDINGS[ending](page)
    assert stays_at_rest(page)[0] < 70  # it was not the position limit that ended it


@pytest.mark.parametrize(
    ("cut", "banner"), [("probe.deaf = true", "No live data"), ("probe.socket.close()", "Connection lost")]
)
def test_a_broken_connection_shows_and_its_return_resumes_nothing(page, cut, banner):
    hold(page, mouse(page, X_UP))
    page.run(f"probe.deaf = true; {cut}")
    until(lambda: page.text("#connection").startswith((banner, "Connection lost")))
    assert not page.find(X_UP).is_enabled()
    page.server.settle()
    here = degrees(page)
    page.run("probe.deaf = false")
    page.wait_until_live()
    assert stays_at_rest(page) == pytest.approx(here, abs=0.1)
    assert here[0] < 70


def test_go_to_takes_drives_an_orientation_or_a_direction(page):
    page.choose("#speeds", "100%")
    go_to(page, "10", "-5,5", "3")
    arrives(lambda: degrees(page), [10, -5.5, 3])
    page.server.settle()
    go_to(page, "", "8", "")
    arrives(lambda: degrees(page), [10, 8, 3])

    page.choose("#frames", "Orientation")
    go_to(page, "12", "-7", "18")
    arrives(lambda: Rotation.from_matrix(page.server.truth()["output"]).as_euler("xyz", degrees=True), [12, -7, 18])

    page.choose("#frames", "Line of sight")
    go_to(page, "90", "75")
    east = [np.cos(np.radians(75)), 0, np.sin(np.radians(75))]
    until(lambda: np.degrees(np.linalg.norm(page.server.truth()["direction"] - east)) < 0.1)


@pytest.mark.parametrize(("target", "message"), [("1O", 'must be a number, not "1O"'), ("80", "75°")])
def test_a_bad_target_is_explained_and_moves_nothing(page, target, message):
    start = degrees(page)
    page.fill("#axes input", target, "", "")
    repeat(lambda: page.click("#go"), lambda: message in page.text("#refusal"))
    assert stays_at_rest(page) == pytest.approx(start, abs=0.1)


STOPS = {
    "button": lambda page: page.find("#stop").click(),
    "key": lambda page: page.actions().send_keys("\ue00c").perform(),
    "gamepad": lambda page: page.set_gamepad([STOP]),
    "dead WebSocket": lambda page: (page.run("probe.mute = true"), page.find("#stop").click()),
}


@pytest.mark.parametrize("stop", STOPS)
def test_the_stop_ends_the_jog_of_another_client(page, stop):
    def keep_jogging():
        while not done.wait(0.05):
            page.server.post("jog", "other", drives=[0, 0, np.radians(-1)])

    start, stops, done = degrees(page), page.server.get("state")["stops"], threading.Event()
    page.server.do("take", "other")
    (other := threading.Thread(target=keep_jogging)).start()
    try:
        until(lambda: degrees(page)[2] < start[2] - 0.2)
        STOPS[stop](page)
        page.server.until(lambda state: state["stops"] > stops)
        assert stays_at_rest(page)[2] > -70
    finally:
        done.set()
        other.join()


def test_a_stop_that_does_not_get_through_says_so(page):
    page.run("probe.mute = true; probe.fetch = fetch; fetch = () => Promise.reject(new TypeError())")
    page.find("#stop").click()
    page.wait_for_text("#stop-unconfirmed", "The stop was not confirmed")
    page.run("probe.mute = false; fetch = probe.fetch")
    page.find("#stop").click()
    until(lambda: not page.text("#stop-unconfirmed"))


def test_an_injected_fault_shows_its_remedy_and_recovers(page):
    page.select("#event", "Jam the joint")
    page.select("#event-drive", "z")
    go_to(page, "", "", "-70")
    page.click("#inject button")
    page.wait_for_text("#fault", "Then recover.")
    fault = page.server.get("state")["fault"]
    assert fault["drive"] == "z"
    assert fault["remedy"] in page.text("#fault")
    assert not page.find("#go").is_enabled()

    page.click("#clear")
    page.wait_for_text("#log", "Every event has been ended")
    page.click("#recover")
    page.wait_for_text("#phase", "Holding")
    assert stays_at_rest(page)[2] > -65  # the move is not resumed
    page.choose("#speeds", "100%")
    go_to(page, "2", "-3", "4")
    arrives(lambda: degrees(page), [2, -3, 4])


def test_the_emergency_stop_latches(page):
    page.find("#emergency-stop").click()
    page.wait_for_text("#fault", "Emergency stop")
    assert page.server.get("state")["fault"]["code"] == "EMERGENCY_STOP"


def test_disabling_takes_two_clicks(page):
    page.server.do("inject", event={"type": "jam"})  # or the gimbal would fall
    page.click("#disable")
    assert page.commands() == []
    repeat(lambda: page.click("#disable"), lambda: not page.server.truth()["enabled"].any())
    page.click("#enable")
    until(lambda: page.server.truth()["enabled"].all())


def test_a_gamepad_jogs_only_while_its_run_button_is_held(page):
    start = degrees(page)
    page.set_gamepad([RUN], [0, 0, 0, 0])  # held already when it was plugged in
    page.set_gamepad([RUN], [1, 0, 0, 0])
    page.set_gamepad([], [1, 0, 0, 0])
    page.set_gamepad([RUN], [1, 0, 0, 0])  # not centred
    assert page.commands() == []

    hold(page, gamepad(page, [0.14, -1, -0.1, 0]))
    assert all(message["drives"][::2] == [0, 0] for message in page.commands() if message["command"] == "jog")
    page.set_gamepad([], [0, -1, 0, 0])
    end = stays_at_rest(page)
    assert start[1] + 0.4 < end[1] < 70
    assert end[[0, 2]] == pytest.approx(start[[0, 2]], abs=0.1)

    hold(page, gamepad(page, [-1, 0, 0, 0]))
    page.set_gamepad(None)
    assert -70 < stays_at_rest(page)[0] < end[0] - 0.4


def test_it_plays_a_file_and_offers_the_recording(page, tmp_path):
    motion = tmp_path / "<b>nod.csv"
    motion.write_text("time [s],x [deg],y [deg],z [deg]\n0,0,0,0\n0.4,6,-4,2\n")
    page.click("#record")
    page.wait_for_text("#recording", "Recording")
    page.find("#motion-file").send_keys(str(motion))
    repeat(lambda: page.click("#play-button"), lambda: "Playing <b>nod.csv" in page.text("#log"))
    arrives(lambda: degrees(page), [6, -4, 2])
    page.server.settle()
    page.click("#record")
    page.wait_for_text("#recordings", ".mcap")
    response = page.server.request("GET", page.find("#recordings a").get_dom_attribute("href"), headers={})
    (tmp_path / "run.mcap").write_bytes(response.data)
    assert np.degrees(Recording(tmp_path / "run.mcap")["q"][-1]) == pytest.approx([6, -4, 2], abs=0.1)


def test_names_stay_text_and_another_holder_locks_the_controls(page):
    with page.server.socket(MARKUP) as other:
        repeat(lambda: other.ask("take"), lambda: MARKUP in page.text("#holder") and not page.find(X_UP).is_enabled())
    assert page.run("return document.querySelector('h1').textContent") == NAME
    assert page.browser.title == f"{NAME} · rtkin"
    assert MARKUP in page.run("return document.querySelector('#log').textContent")
    assert page.browser.find_elements("tag name", "img") == []
    assert page.text("#port") == "Simulator"

    page.click("#take")
    page.wait_for_text("#holder", "You have control")
    page.click("#release")
    page.server.until(lambda state: state["control"] is None)


def test_the_picture_follows_the_machine(page):
    def picture():
        return page.run("return document.querySelector('#view').toDataURL()")

    before = picture()
    page.server.do("move", drives=np.radians(degrees(page) + [5, 0, 0]).tolist())
    until(lambda: picture() != before)


def test_a_pose_has_the_conventions_of_scipy(page):
    """No gimbal has a pose, so this asks the page's module directly."""
    values, rates = [0.01, -0.02, 0.3, 0.2, -0.4, 0.7], [0.1, 0.2, 0.3, 0.5, -0.6, 0.7]
    script = """
        const [values, rates, done] = arguments, drives = Array(6).fill({ unit: "m", max_jog_speed: 1 });
        import("/static/frames.js").then(({ framesOf }) => {
          const frame = framesOf({ drives, output: { kind: "pose" }, can: {} })[1], state = frame.move(values);
          done([state.output, frame.read(state), frame.jog(rates, state).output]);
        });"""
    pose, read, velocity = page.browser.execute_async_script(script, values, rates)
    now, later = (Rotation.from_euler("xyz", np.add(values[3:], step * np.array(rates[3:]))) for step in (0, 1e-7))
    assert np.array(pose)[:3] == pytest.approx(np.column_stack([now.as_matrix(), values[:3]]))
    assert read == pytest.approx(values)
    assert velocity == pytest.approx([*(later * now.inv()).as_rotvec() / 1e-7, *rates[:3]], abs=1e-5)


@pytest.mark.parametrize(("width", "height"), [(360, 640), (780, 360)])
def test_the_stops_are_in_view_on_a_phone(page, width, height):
    on_top = """
        scrollTo(0, arguments[0]);
        return ["stop", "emergency-stop"].map(id => document.getElementById(id)).every(button => {
          const { left, top, right, bottom } = button.getBoundingClientRect();
          const corners = [[left + 5, top + 5], [right - 5, bottom - 5]];
          return bottom - top >= 44 && corners.every(corner => button.contains(document.elementFromPoint(...corner)));
        });"""
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": True}
    page.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    try:
        page.server.do("emergency_stop")
        page.wait_for_text("#fault", "Emergency stop")
        assert all(page.run(on_top, scroll) for scroll in (0, 700, 10_000))
        assert page.run("return document.documentElement.scrollWidth") <= width
    finally:
        laptop = metrics | {"width": 1366, "height": 700, "mobile": False}
        page.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", laptop)


def test_a_finger_jogs_until_it_is_lifted(page):
    def touch(kind, *points):
        page.browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    def press():
        box = page.run("return arguments[0].getBoundingClientRect().toJSON()", page.find(X_UP))
        if pressed:
            touch("touchEnd")
        touch("touchStart", {"x": box["x"] + 10, "y": box["y"] + 10})
        pressed.append(True)

    start, pressed = degrees(page), []
    hold(page, press)
    touch("touchEnd")
    assert start[0] + 0.4 < stays_at_rest(page)[0] < 70
