"""`rtkin serve` as a child process, and small blocking clients of its JSON API."""

import http.client
import json
import os
import signal
import subprocess
import sys
import tempfile
from urllib.parse import parse_qs, urlencode, urlsplit

import numpy as np

from tests.support.waiting import until


class Server:
    """`with Server(rig, "--disabled", cwd=tmp_path) as server`. It runs the simulator unless `port` says otherwise."""

    def __init__(self, rig, *options, port="sim", cwd=None, token=None):
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115
        self.process = subprocess.Popen(
            [sys.executable, "-m", "rtkin", "serve", os.path.abspath(rig), "--port", port, *map(str, options)],
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
            cwd=cwd,
        )
        self.address = self.process.stdout.readline().strip()
        assert self.address.startswith("http://"), self.log
        parts = urlsplit(self.address)
        self.host, self.port, self.token = parts.hostname, parts.port, token or parse_qs(parts.query)["token"][0]

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.end()
        self.process.stdout.close()
        self._log.close()

    @property
    def log(self):
        """Its standard error so far."""
        self._log.seek(0)
        return self._log.read()

    def end(self, number=signal.SIGTERM):
        """Returns the exit code."""
        self.process.send_signal(number)
        try:
            return self.process.wait(60)
        finally:
            self.process.kill()

    def request(self, method, path, body=None, headers=None):
        """The response, with its body in `data`. The token is sent unless `headers` are given."""
        connection = http.client.HTTPConnection(self.host, self.port, timeout=120)
        try:
            connection.request(method, path, body, headers if headers is not None else self.authorization)
            response = connection.getresponse()
            response.data = response.read()
            return response
        finally:
            connection.close()

    @property
    def authorization(self):
        return {"Authorization": f"Bearer {self.token}"}

    def get(self, name):
        response = self.request("GET", f"/api/{name}")
        assert response.status == 200, response.data
        return json.loads(response.data)

    def post(self, command, client="test", **arguments):
        """The reply, whether it is a refusal or not."""
        path = f"/api/{command}?{urlencode({'client': client})}"
        return json.loads(self.request("POST", path, json.dumps(arguments)).data)

    def do(self, command, client="test", **arguments):
        reply = self.post(command, client, **arguments)
        assert reply["ok"], reply
        return reply

    def play(self, data, client="test", **query):
        return json.loads(self.request("POST", f"/api/play?{urlencode({'client': client} | query)}", data).data)

    def truth(self, seconds=None):
        """The simulator's true state as arrays: now, or over the last seconds."""
        return {k: np.array(v) for k, v in self.get("truth" + (f"?seconds={seconds}" if seconds else "")).items()}

    def until(self, condition):
        """Wait until this is true of the state."""
        until(lambda: condition(self.get("state")))

    def settle(self):
        """Wait until the last command has ended and the drives have caught up."""
        self.until(lambda state: not state["moving"] and max(state["error_peak"]) < 1e-3)

    def socket(self, client="socket", **options):
        """A WebSocket, by a library that the server does not use."""
        return Socket(
            f"ws://{self.host}:{self.port}/api/ws?{urlencode({'token': self.token, 'client': client})}", options
        )


class Socket:
    def __init__(self, address, options):
        import websocket

        self.raw = websocket.create_connection(address, timeout=60, http_no_proxy=["*"], **options)
        self.hello, self._sent = self.receive("hello"), 0

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.raw.shutdown()

    def receive(self, kind):
        """The next message of this type."""
        while (message := json.loads(self.raw.recv()))["type"] != kind:
            pass
        return message

    def send(self, command, **arguments):
        """Returns the id, without waiting for the reply."""
        self._sent += 1
        self.raw.send(json.dumps({"command": command, "id": self._sent, **arguments}))
        return self._sent

    def ask(self, command, **arguments):
        number = self.send(command, **arguments)
        while (reply := self.receive("reply"))["id"] != number:
            pass
        return reply
