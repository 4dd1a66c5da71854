"""`rtkin serve` from outside, as its clients see it. Motion is judged by the simulator's true state."""

import contextlib
import http.client
import json
import math
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import websocket

import rtkin
from rtkin.serving import routes, sockets, website
from tests.support.serving import Server
from tests.support.waiting import until

TENTH = math.radians(0.1)
PATIENT = {"simulation.feedback_timeout": "3 s", "simulation.watchdog": "5 s"}
"""So that a busy computer causes no fault."""
NOD = b"time_s,x_deg,y_deg,z_deg\n0,0,0,0\n0.3,5,-4,3\n"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serve")
    rig = rtkin.Rig.load("examples/gimbal.toml").edited({"name": "<b>gimbal</b>", **PATIENT})
    rig.save(folder / "rig.toml")
    with Server(folder / "rig.toml", cwd=folder) as server:
        server.folder, server.first_state = folder, server.get("state")
        yield server
        assert server.token not in server.log
        assert "Traceback" not in server.log


@pytest.fixture
def server(running):
    """At rest, enabled, and with nobody in control."""
    running.do("stop")
    running.do("clear")
    running.do("recover")
    running.do("release")
    running.settle()
    return running


def at_home(server):
    server.do("move", drives=[0, 0, 0])
    server.settle()
    server.do("release")


def last_motion(history, drive=0):
    """The last time at which a drive was still more than 0.05° from where it came to rest."""
    q = history["q"][:, drive]
    return history["time"][np.flatnonzero(np.abs(q - q[-1]) > TENTH / 2)[-1]]


def test_it_starts_enabled_on_loopback_and_describes_the_machine(server):
    assert server.host == "127.0.0.1"
    assert server.first_state["phase"] == "enabled"
    machine = server.get("machine")
    assert machine["name"] == "<b>gimbal</b>"
    assert [drive["max_position"] for drive in machine["drives"]] == pytest.approx([math.radians(75)] * 3)
    assert machine["can"] == {"point": True, "stabilise": False, "simulate": True}
    state = server.get("state")
    assert np.sum(list(state["torque_by_cause"].values()), axis=0) == pytest.approx(state["torque"], abs=1e-5)


def test_moves_arrive_in_truth(server):
    server.do("move", drives=[0.2, -0.1, 0.1])
    server.settle()
    first = server.truth()
    assert first["q"] == pytest.approx([0.2, -0.1, 0.1], abs=TENTH)

    server.do("move", azimuth=math.pi / 2, elevation=math.radians(70))
    server.settle()
    assert server.truth()["direction"] == pytest.approx([math.sin(0.349066), 0, math.cos(0.349066)], abs=TENTH)

    server.do("move", output=server.get("state")["output"])
    server.do("move", output=np.eye(3).tolist())
    server.settle()
    assert server.truth()["output"] == pytest.approx(np.eye(3), abs=TENTH)


@pytest.mark.parametrize("jog", [{"drives": [1.0, 0, 0]}, {"elevation": -0.5}], ids=str)
def test_a_jog_ends_soon_after_its_client_falls_silent(server, jog):
    server.do("move", drives=[-0.2, 0, 0])
    server.settle()
    server.do("release")
    with server.socket() as client:
        for _ in range(3):
            until(lambda: client.ask("jog", **jog)["ok"])
            silent = time.monotonic()
            time.sleep(0.05)
        time.sleep(0.45)
    history = server.truth(5)
    assert abs(history["q"][-1, 0] + 0.2) > 0.02
    assert last_motion(history) < silent + 0.3


def test_one_client_has_control_until_it_leaves(server):
    with server.socket("<i>pilot</i>") as pilot:
        assert pilot.ask("take")["ok"]
        assert server.get("state")["control"] == {"id": pilot.hello["client"], "name": "<i>pilot</i>"}
        for command, arguments in (("move", {"drives": [0.3, 0, 0]}), ("take", {}), ("disable", {}), ("recover", {})):
            assert server.post(command, **arguments)["error"] == "not_in_control"
        assert pilot.ask("ping")["ok"]
        assert server.play(NOD)["error"] == "not_in_control"
        with ThreadPoolExecutor(1) as thread:  # the socket must answer pings while a cold checker compiles
            reply = thread.submit(server.play, NOD, socket=pilot.hello["client"])
            while not reply.done():
                pilot.receive("state")
        assert reply.result()["ok"], reply.result()
    server.until(lambda state: state["control"] is None)
    server.do("take")


def test_a_stop_is_not_undone_by_the_stream_of_the_client_that_had_control(server):
    at_home(server)
    with server.socket() as pilot:
        assert pilot.ask("jog", drives=[0.3, 0, 0])["ok"]
        server.do("stop", client="bystander")
        time.sleep(0.1)
        stopped = server.truth()["q"]
        for _ in range(5):
            assert pilot.ask("jog", drives=[0.3, 0, 0])["error"] == "stopped"
            assert pilot.ask("move", drives=[0.3, 0, 0])["error"] == "stopped"
            time.sleep(0.03)
        assert server.post("move", client="new name", drives=[0.3, 0, 0])["error"] == "stopped"
        assert server.truth()["q"] == pytest.approx(stopped, abs=TENTH)
        assert pilot.ask("take")["ok"]
        assert pilot.ask("jog", drives=[0.3, 0, 0])["ok"]


def test_a_stop_cancels_a_motion_that_is_still_being_uploaded(server):
    connection = http.client.HTTPConnection(server.host, server.port, timeout=60)
    with contextlib.closing(connection):
        connection.request(
            "POST", "/api/play?client=test", NOD[:9], server.authorization | {"Content-Length": len(NOD)}
        )
        server.get("state")
        server.do("stop")
        server.do("take")
        connection.send(NOD[9:])
        assert json.loads(connection.getresponse().read())["error"] == "cancelled"
    assert not server.get("state")["moving"]


def test_an_uploaded_motion_is_played_and_its_recording_can_be_downloaded(server, tmp_path):
    name = server.do("record", on=True)["name"]
    started = server.get("state")
    assert started["recording"] == name
    assert server.play(NOD, name="nod.csv")["duration"] == pytest.approx(0.3)
    server.settle()
    assert server.truth()["q"] == pytest.approx(np.radians([5, -4, 3]), abs=TENTH)
    assert server.request("GET", f"/api/recordings/{name}").status == 409
    server.do("record", on=False)

    (tmp_path / "got.mcap").write_bytes(server.request("GET", f"/api/recordings/{name}").data)
    recording = rtkin.Recording(tmp_path / "got.mcap")
    arrays = recording.arrays(["time", "q"])
    assert started["time"] - 2 < arrays["time"][0] <= started["time"]
    assert arrays["q"][-1] == pytest.approx(np.radians([5, -4, 3]), abs=TENTH)
    assert recording.summary["dropped_samples"] == 0
    assert [entry["name"] for entry in server.get("recordings")["recordings"]] == [name]
    for other in ("rig.toml", "..%2Frig.toml", f"{server.folder}/rig.toml".replace("/", "%2F")):
        assert server.request("GET", f"/api/recordings/{other}").status == 404


def test_a_bad_motion_is_refused_by_its_own_name(server):
    reply = server.play(NOD.replace(b"5,", b"500,"), name="wild.csv")
    assert reply["message"].startswith("wild.csv")
    for data in (b"", b"\xff\xfe\x00", b"PK\x03\x04", b"examples/nod.csv", b'{"path": "examples/nod.csv"}'):
        assert server.play(data)["error"] == "bad_request"
    assert server.play(NOD, slow="nan")["error"] == "bad_request"
    assert not server.get("state")["moving"]


def test_a_stop_ends_the_check_of_a_long_motion(server):
    at_home(server)
    rows = b"".join(b"%.3f,%.8f,0,0\n" % (k / 500, 10 * math.sin(k / 500)) for k in range(200_000))
    with ThreadPoolExecutor(1) as thread:
        reply = thread.submit(server.play, b"time_s,x_deg,y_deg,z_deg\n" + rows)
        server.until(lambda state: state["control"])
        server.do("stop")
        assert reply.result()["error"] == "cancelled"
    assert server.truth()["q"] == pytest.approx([0, 0, 0], abs=TENTH)


@pytest.mark.parametrize(
    ("command", "arguments", "code"),
    [
        ("emergency_stop", {}, "EMERGENCY_STOP"),
        ("inject", {"event": {"type": "trip", "drive": "z"}}, "DRIVE_FAULT"),
        ("inject", {"event": {"type": "unplug"}}, "LINK_LOST"),
    ],
)
def test_a_fault_is_shown_with_its_remedy_and_recovered(server, command, arguments, code):
    at_home(server)
    server.do(command, client="bystander", **arguments)
    server.until(lambda state: state["fault"])
    fault = server.get("state")["fault"]
    assert fault["code"] == code
    assert "recover" in fault["remedy"]
    until(lambda: f"fault: {code}" in server.log)
    assert server.post("move", drives=[0.1, 0, 0])["error"] == "stopped"
    if code == "LINK_LOST":
        assert "unplugged" in server.post("recover")["message"]
        assert server.get("state")["fault"]["code"] == code
    server.do("clear")
    until(lambda: server.post("recover")["ok"])
    server.do("move", drives=[0.1, 0, 0])
    server.settle()
    assert server.get("state")["fault"] is None
    assert server.truth()["q"] == pytest.approx([0.1, 0, 0], abs=TENTH)


def test_an_injected_payload_shows_as_unexplained_torque(server):
    at_home(server)
    server.do("inject", event={"type": "payload", "link": "platform", "mass": "0.2 kg", "com": ["0 m", "0.1 m", "0 m"]})
    server.until(lambda state: abs(state["torque_by_cause"]["unexplained"][0] - 0.2 * 9.81 * 0.1) < 0.02)
    assert "did you mean 'jam'" in server.post("inject", event={"type": "jamm"})["message"]


BAD_MESSAGES = [
    *(
        f'{{"command": "move", "drives": [{x}, 0, 0]}}'
        for x in ("NaN", "Infinity", "1e999", "9" * 400, '"0.1"', "true")
    ),
    *(f'{{"command": "jog", "drives": {x}}}' for x in ("[NaN, 0, 0]", "[0.1]", "[]", "0.1", "null", "[[0.1, 0, 0]]")),
    *(f'{{"command": "move", "output": {x}}}' for x in ("[[1, 0], [0]]", "[1, 2, 3]", "[[0,0,0],[0,0,0],[0,0,0]]")),
    '{"command": "move", "drives": [3, 0, 0]}',
    '{"command": "move", "azimuth": 1}',
    '{"command": "move", "drives": [0.1, 0, 0], "azimuth": 0, "elevation": 1}',
    '{"command": "move", "drives": [0.1, 0, 0], "pace": 0}',
    '{"command": "move", "drives": [0.1, 0, 0], "": 0}',
    '{"command": "move", "drives": [0.1, 0, 0], "id": {}}',
    '{"command": "move", "drives": ' + "[" * 2000 + "]" * 2000 + "}",
    '{"command": "recover", "at": [0]}',
    '{"command": "inject", "event": {"type": "jam", "drive": ["x"]}}',
    '{"command": "inject", "event": {"type": "push", "effort": 1}}',
    '{"command": "\\ud800"}',
    '{"command": ["move"]}',
    "[]",
    "{",
    "",
]


def test_malformed_messages_are_refused_and_move_nothing(server):
    before = server.truth()["q"]
    with server.socket() as client:
        for message in [*BAD_MESSAGES, b"\xff\x00"]:
            client.raw.send(message, websocket.ABNF.OPCODE_BINARY if isinstance(message, bytes) else 1)
            assert client.receive("reply").get("error") == "bad_request", message
        assert client.ask("mvoe")["error"] == "not_found"
        assert client.ask("stop", drives=[math.nan], other="ignored")["ok"]
    assert server.request("POST", "/api/move", '{"drives": [NaN, 0, 0]}').status == 400
    assert server.post("take", client="a\nb")["error"] == "bad_request"
    assert server.truth()["q"] == pytest.approx(before, abs=TENTH)


def close_code(client):
    while (frame := client.raw.recv_frame()).opcode != websocket.ABNF.OPCODE_CLOSE:
        pass
    return int.from_bytes(frame.data[:2])


def test_oversized_messages_are_refused(server):
    assert server.request("POST", "/api/take", " " * 4094 + "{}").status == 200
    assert server.request("POST", "/api/take", " " * 4095 + "{}").status == 413
    assert server.request("POST", "/api/take", iter([b" " * 3000] * 2)).status == 413
    headers = server.authorization | {"Content-Length": routes.MAX_MOTION_BYTES + 1}
    assert server.request("POST", "/api/play", b"", headers).status == 413
    with server.socket() as client:
        client.raw.send(" " * 5000)
        assert close_code(client) == 1009


def test_the_token_is_needed_everywhere_but_for_the_pages_code(server):
    wrong = ({}, {"Authorization": "Bearer " + server.token[:-1]}, {"Authorization": "Bearer é"})
    paths = ("/", "/?token=", "/?token=%ff", "/api/state", "/api/ws", "/api/recordings", "/nothing")
    attempts = [("GET", path, {}) for path in paths] + [("POST", "/api/stop", headers) for headers in wrong]
    stops = server.get("state")["stops"]
    assert {server.request(method, path, headers=headers).status for method, path, headers in attempts} == {401}
    assert server.get("state")["stops"] == stops
    assert server.request("GET", "/static/scene.js", headers={}).status == 200
    assert server.request("GET", "/static/..%2Froutes.py", headers={}).status == 404

    response = server.request("GET", f"/api/state?token={server.token}", headers={})
    assert response.status == 200
    assert response.getheader("Referrer-Policy") == "no-referrer"
    assert response.getheader("Content-Security-Policy").startswith("default-src 'none'; script-src 'self';")
    with socket.create_connection((server.host, server.port)) as raw:
        raw.sendall(f"GET /?token={server.token} HTTP/9.x\r\n\r\n".encode())
        assert b" 400 " in raw.recv(100)
    assert server.token not in server.log


def test_other_sites_are_refused_even_with_the_token(server):
    """The names are only header values. Every request goes to the test's own server."""
    here = f"127.0.0.1:{server.port}"
    refused = [{"Host": "rebound.invalid"}, {"Host": "127.0.0.1.rebound.invalid"}, {"Origin": "null"}]
    refused += [{"Origin": "http://127.0.0.1:1"}, {"Host": "rebound.invalid", "Origin": "http://rebound.invalid"}]
    for headers in refused:
        assert server.request("POST", "/api/take", headers=server.authorization | headers).status == 403
    for headers in ({"Origin": f"http://{here}"}, {"Host": "localhost:9000", "Origin": "http://localhost:9000"}):
        assert server.request("GET", "/api/state", headers=server.authorization | headers).status == 200
    for options in ({"origin": "http://other.invalid"}, {"host": "rebound.invalid", "suppress_origin": True}):
        with pytest.raises(websocket.WebSocketBadStatusException, match="403"):
            server.socket(**options)


def test_a_flood_is_refused_but_its_stop_is_not_and_then_it_is_cut_off(server):
    with server.socket() as client:
        ping = websocket.ABNF.create_frame('{"command": "ping"}', 1).format()
        stop = websocket.ABNF.create_frame('{"command": "stop"}', 1).format()
        client.raw.sock.sendall(ping * 220 + stop)
        replies = [client.receive("reply") for _ in range(221)]
        assert any(reply.get("error") == "too_frequent" for reply in replies)
        assert [reply["ok"] for reply in replies if reply["command"] == "stop"] == [True]

        until(lambda: client.ask("take")["ok"])
        stops = server.get("state")["stops"]
        client.raw.sock.sendall(ping * 2 * sockets.MOST_EXCESS + stop)
        assert close_code(client) == 1008
        assert server.get("state")["stops"] == stops + 2  # one because it had control, and its own


def test_an_http_flood_is_refused_but_leaves_room_for_stops_and_for_others(server):
    refused, enough = threading.Event(), threading.Event()

    def flood():
        with contextlib.closing(http.client.HTTPConnection(server.host, server.port, timeout=60)) as connection:
            while not enough.is_set():
                connection.request("POST", "/api/ping?client=flood", headers=server.authorization)
                with connection.getresponse() as response:
                    response.read()
                    if response.status == 429:
                        refused.set()

    threads = [threading.Thread(target=flood) for _ in range(4)]
    for thread in threads:
        thread.start()
    try:
        assert refused.wait(60)
        server.do("stop", client="flood")
        server.do("take")
    finally:
        enough.set()
        for thread in threads:
            thread.join()


def test_a_stop_gets_through_when_every_connection_is_taken_by_clients_that_never_read(server):
    with contextlib.ExitStack() as stack:
        pages = [stack.enter_context(server.socket()) for _ in range(routes.MOST_SOCKETS)]
        with pytest.raises(websocket.WebSocketBadStatusException, match="429"):
            server.socket()
        address = server.host, server.port
        idle = [
            stack.enter_context(socket.create_connection(address, 60)) for _ in range(website.MOST_CONNECTIONS + 20)
        ]
        server.do("stop")
        with contextlib.suppress(ConnectionResetError):
            assert idle[0].recv(1) == b""
        assert pages[0].ask("stop")["ok"]


def test_sigterm_parks_and_finishes_the_recording_beside_another_server(server, tmp_path):
    """This one has a single drive that slides, starts disabled, and takes its token from a file."""
    rig = rtkin.Rig.load("rtkin/starters/linear_axis.toml")
    rig.edited({"control.on_exit": "park", "drives.x.park_position": "20 mm", **PATIENT}).save(tmp_path / "rig.toml")
    (tmp_path / "token").write_text("a-token-from-a-file\n")
    options = "--disabled", "--token-file", "token", "--record", "run.mcap"
    with Server(tmp_path / "rig.toml", *options, cwd=tmp_path, token="a-token-from-a-file") as other:
        assert other.port != server.port
        assert other.token not in other.address + other.log
        assert not other.truth()["enabled"].any()
        assert other.post("move", drives=[0.03])["error"] == "wrong_state"
        other.do("enable")
        assert "does not point" in other.post("move", azimuth=0, elevation=0)["message"]
        other.do("jog", output=[0.01])
        other.do("move", output=[0.04])
        other.settle()
        assert other.truth()["q"] == pytest.approx([0.04], abs=1e-3)
        with other.socket() as page:
            assert len(page.receive("state")["q"]) == 1
            assert other.end(signal.SIGTERM) == 0
            assert close_code(page) == 1001
    recording = rtkin.Recording(tmp_path / "run.mcap")
    arrays = recording.arrays(["q", "phase"])
    assert recording.summary["ticks"] > 0
    assert arrays["q"][-1] == pytest.approx(0.02, abs=1e-3)
    assert arrays["phase"][-1] == rtkin.Phase.DISABLED


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--listen", "localhost"], "give HOST:PORT"),
        (["--listen", "70000"], "give HOST:PORT"),
        (["--port", "lockstep"], "give --port sim"),
        (["--recordings", "no-such-folder"], "create it first"),
        (["--token-file", "examples/nod.csv"], "a token is"),
    ],
)
def test_bad_options_are_refused(rtkin_command, options, message):
    code, out, error = rtkin_command("serve", "examples/gimbal.toml", *options)
    assert (code, out) == (2, "")
    assert message in error


def test_a_port_in_use_is_refused_before_the_drives_are_opened(rtkin_command, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        options = "--port", tmp_path / "no-device", "--listen", taken.getsockname()[1]
        code, _, error = rtkin_command("serve", "examples/gimbal.toml", *options)
    assert code == 2
    assert "already in use" in error


def test_the_systemd_unit_is_valid(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    unit = tmp_path / "rtkin.service"
    unit.write_text(Path("examples/rtkin.service").read_text("utf-8").replace("/opt/rtkin/bin/rtkin", sys.executable))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "rtkin.service" not in done.stderr
