"""A running server, and what can be read from it."""

import os
import pathlib
import signal
import socket
import subprocess
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass, field

Figures = dict[str, float]


@dataclass
class Server:
    process: "subprocess.Popen[bytes]"
    port: int
    # How long it goes on working for a round after the last answer.
    settle_seconds: float = field(default=0, kw_only=True)

    def cpu_seconds(self) -> float:
        """User and kernel time of all its threads."""
        fields = pathlib.Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def resident_mib(self) -> float:
        return int(pathlib.Path(f"/proc/{self.process.pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1024

    def measure(self, load: Callable[[], Figures]) -> Figures:
        before = self.cpu_seconds()
        figures = load()
        time.sleep(self.settle_seconds)
        cpu = 1e6 * (self.cpu_seconds() - before) / figures["requests"]
        return {**figures, "cpu_us": cpu, "rate": figures["requests"] / figures["seconds"]}

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()


@dataclass
class Gateway(Server):
    admin: int
    metrics: int
    algorithm: str
    store: str

    def metric(self, name: str, label: str) -> float:
        text = get(f"http://127.0.0.1:{self.metrics}/metrics")[1]
        lines = [line for line in text.splitlines() if line.startswith(f"tokenward_{name}{{") and f'"{label}"' in line]
        return sum(float(line.split()[-1]) for line in lines)

    def open_streams(self) -> int:
        return int(get(f"http://127.0.0.1:{self.metrics}/metrics")[1].split("\ntokenward_streams_open ")[1].split()[0])

    def forget_tokens(self) -> None:
        """A reload empties the cache of verified tokens, and keeps the cache of records."""
        before = self.metric("config_reloads_total", "ok")
        self.process.send_signal(signal.SIGHUP)
        until(lambda: self.metric("config_reloads_total", "ok") > before)


def redis_info(redis: Server, section: str) -> str:
    return subprocess.check_output(["redis-cli", "-p", str(redis.port), "INFO", section], text=True)


def get(url: str, token: str = "") -> tuple[int, str]:
    request = urllib.request.Request(url, headers={"Authorization": f"Bearer {token}"})
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, ""


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def until(holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while not holds():
        if time.monotonic() > deadline:
            raise SystemExit("a server did not come up")
        time.sleep(0.02)
