"""`rtkin serve` under load: the tick's lateness, the time to a stop, and memory over time.

    python -m benchmarks.serving [SECONDS]

Quiet and loaded periods take turns, each for SECONDS (10) in each of six rounds. The load is ten pages, each a
WebSocket that reads every state, a client that floods a WebSocket and reconnects when it is cut off, and one that
floods HTTP. The clients run on the same computer. No browser draws, since that would measure the browser.
"""

import asyncio
import contextlib
import sys
import tempfile
import time
from asyncio.subprocess import PIPE
from collections.abc import AsyncIterator
from pathlib import Path
from urllib.parse import SplitResult, urlsplit

import aiohttp
import numpy as np

import rtkin

from .timing import EXAMPLES, compare, show

PAGES, ROUNDS = 10, 6
STOP_INTERVAL = 0.25


class Client:
    def __init__(self, session: aiohttp.ClientSession, address: str, pid: int) -> None:
        self.session, self._address, self._pid = session, address, pid
        self.rates: list[tuple[float, float]] = []

    async def post(self, command: str, **arguments: object) -> dict:
        async with self.session.post(f"/api/{command}", json=arguments) as response:
            return await response.json()

    async def get(self, name: str) -> dict:
        async with self.session.get(f"/api/{name}") as response:
            return await response.json()

    @contextlib.asynccontextmanager
    async def load(self) -> AsyncIterator[None]:
        """In a process of its own, so that it does not hold up the client that times the stops."""
        command = [sys.executable, "-m", "benchmarks.serving", "load"]
        load = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE)
        load.stdin.write(f"{self._address}\n".encode())
        await load.stdout.readline()
        yield
        load.stdin.close()
        states, flooded = map(float, (await load.stdout.readline()).split())
        self.rates.append((states, flooded))
        await load.wait()

    async def stop_times(self, seconds: float) -> list[float]:
        """From sending each stop to its reply, which the server sends after the loop has been told."""
        times, end = [], time.monotonic() + seconds
        while (sent := time.monotonic()) < end:
            assert (await self.post("stop"))["ok"]
            times.append(time.monotonic() - sent)
            await asyncio.sleep(STOP_INTERVAL)
        return times

    async def period(self, seconds: float) -> tuple[str, list[float]]:
        """The name of its recording, and the times to a stop."""
        await self.post("recover")
        name = (await self.post("record", on=True))["name"]
        times = await self.stop_times(seconds)
        await self.post("record", on=False)
        return name, times

    def megabytes(self) -> float:
        return int(Path(f"/proc/{self._pid}/statm").read_text().split()[1]) * 4096 / 1e6

    def cpu_seconds(self) -> float:
        return sum(map(int, Path(f"/proc/{self._pid}/stat").read_text().rpartition(")")[2].split()[11:13])) / 100


def long_motion(rows: int = 170_000) -> bytes:
    times = np.arange(rows) * 0.002
    lines = (f"{t:.3f},{10 * np.sin(t):.8f},{5 * np.sin(t / 2):.8f},{5 * np.sin(t / 3):.8f}\n" for t in times)
    return ("time_s,x_deg,y_deg,z_deg\n" + "".join(lines)).encode()


async def while_checking(client: Client) -> None:
    """A stop would cancel the check, so this times requests that take the same way through the server."""
    await client.post("recover")
    upload = asyncio.create_task(client.session.post("/api/play", data=iter_chunks(long_motion())))
    times, began = [], time.monotonic()
    while not upload.done():
        sent = time.monotonic()
        await client.post("ping")
        times.append(time.monotonic() - sent)
        await asyncio.sleep(0.02)
    reply = await upload.result().json()
    print(f"a motion of 170,000 rows: checked in {time.monotonic() - began:.1f} s ({reply.get('message', 'played')})")
    print(f"a reply meanwhile: median {show(np.median(times))}, at most {show(max(times))}")


async def iter_chunks(data: bytes) -> AsyncIterator[bytes]:
    for start in range(0, len(data), 2**16):
        yield data[start : start + 2**16]


async def measure(client: Client, folder: Path, seconds: float) -> None:
    names: dict[str, list[str]] = {"quiet": [], "loaded": []}
    stops: dict[str, list[float]] = {"quiet": [], "loaded": []}
    cpu, memory = dict.fromkeys(names, 0.0), []
    for _ in range(ROUNDS):
        for kind in names:
            before = client.cpu_seconds()
            async with client.load() if kind == "loaded" else contextlib.nullcontext():
                name, times = await client.period(seconds)
            names[kind].append(name)
            stops[kind] += times
            cpu[kind] += client.cpu_seconds() - before
        memory.append(client.megabytes())

    total, p99 = ROUNDS * seconds, {}
    states, flooded = np.mean(client.rates, axis=0)
    print(f"load: {states:.0f} states a second to each page; {flooded:,.0f} messages a second from the floods")
    for kind, files in names.items():
        runs = [rtkin.Recording(folder / name).arrays(["lateness", "missed"]) for name in files]
        late, missed = (np.concatenate([run[key] for run in runs]) for key in ("lateness", "missed"))
        p99[kind] = float(np.percentile(late, 99))
        print(
            f"{kind:6}: {missed.sum()} of {len(late) + missed.sum()} ticks missed; "
            f"a stop: median {show(np.median(stops[kind]))}, at most {show(max(stops[kind]))}; "
            f"the server uses {100 * cpu[kind] / total:.0f}% of a processor"
        )
    compare("lateness p99, ten pages and floods", p99["loaded"], "no clients", p99["quiet"], 1 / 1.5)
    print("memory after each round: " + ", ".join(f"{megabytes:.1f}" for megabytes in memory) + " MB")
    await while_checking(client)
    for note in (await client.get("state"))["notes"]:
        print(f"note: {note}")


async def make_load() -> None:
    """Read the server's address, and load the server until standard input closes."""
    address, counts = urlsplit(sys.stdin.readline().strip()), {"states": 0, "flood": 0}

    async def page() -> None:
        async with session.ws_connect("/api/ws") as socket:
            async for _ in socket:
                counts["states"] += 1

    async def flood_socket() -> None:
        while True:
            with contextlib.suppress(aiohttp.ClientError, ConnectionError):
                async with session.ws_connect("/api/ws?client=flood") as socket:
                    while True:
                        for _ in range(100):
                            await socket.send_str('{"command": "move", "drives": [9, 0, 0]}')
                        counts["flood"] += 100
                        await asyncio.sleep(0)

    async def flood_http() -> None:
        while True:
            async with session.get("/api/state?client=flood") as response:
                await response.read()
            counts["flood"] += 1

    async with session_for(address) as session, asyncio.TaskGroup() as group:
        tasks = [group.create_task(work()) for work in [page] * PAGES + [flood_socket, flood_http]]
        print("started", flush=True)
        began = time.monotonic()
        await asyncio.to_thread(sys.stdin.read)
        print(*np.divide([counts["states"] / PAGES, counts["flood"]], time.monotonic() - began), flush=True)
        for task in tasks:
            task.cancel()


def session_for(address: SplitResult) -> aiohttp.ClientSession:
    headers = {"Authorization": f"Bearer {address.query.removeprefix('token=')}"}
    return aiohttp.ClientSession(f"http://{address.netloc}", headers=headers)


async def main(seconds: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "rtkin", "serve", EXAMPLES / "gimbal.toml", "--port", "sim", "--recordings", folder]
        server = await asyncio.create_subprocess_exec(sys.executable, *command, stdout=PIPE)
        try:
            address = urlsplit((await server.stdout.readline()).decode().strip())
            async with session_for(address) as session:
                await measure(Client(session, address.geturl(), server.pid), Path(folder), seconds)
        finally:
            server.terminate()
            await server.wait()


if __name__ == "__main__":
    asyncio.run(make_load() if sys.argv[1:] == ["load"] else main(float(sys.argv[1]) if sys.argv[1:] else 10.0))
