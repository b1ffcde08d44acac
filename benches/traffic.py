"""Sends requests with wrk and h2load."""

import json
import pathlib
import subprocess
import time
from dataclasses import dataclass

from rig import ROOT
from server import Figures, Server

BEARER = "Authorization: Bearer {token}"
COOKIE = "Cookie: __Host-tokenward={token}"
HTTP2_CLIENTS = 32


@dataclass(frozen=True)
class Request:
    """In a header, `{token}` stands for each session's token in turn."""

    headers: tuple[str, ...] = (BEARER,)
    target: str = "/"
    host: str = "bench"
    body: str = ""
    tls: bool = False
    http2: bool = False

    def text(self) -> str:
        start = f"{'POST' if self.body else 'GET'} {self.target} HTTP/1.1"
        length = [f"Content-Length: {len(self.body)}"] if self.body else []
        return "\r\n".join([start, f"Host: {self.host}", *self.headers, *length, "", self.body])

    def origin(self, server: Server) -> str:
        return f"{'https' if self.tls else 'http'}://127.0.0.1:{server.port}"


def read_tokens(file: pathlib.Path) -> list[str]:
    return [line.split()[0] for line in file.read_text().splitlines()]


def wrk(server: Server, tokens: pathlib.Path, seconds: int, request: Request) -> Figures:
    script = str(ROOT / "benches/tokens.lua")
    command = ["wrk", "-t1", "-c64", f"-d{seconds}s", "-s", script, request.origin(server)]
    output = subprocess.check_output([*command, "--", str(tokens), request.text()])
    figures: Figures = json.loads(output.splitlines()[-1])
    return figures


def h2load(server: Server, tokens: pathlib.Path, seconds: int, request: Request) -> Figures:
    """h2load sends one token only, so each client is a process, with two connections of four streams."""
    each, started, clients = 600 * seconds, time.monotonic(), []
    for token in read_tokens(tokens)[:HTTP2_CLIENTS]:
        headers = [f"--header={header.replace('{token}', token)}" for header in request.headers]
        command = ["h2load", f"-n{each}", "-c2", "-m4", *headers, request.origin(server) + request.target]
        clients.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    reports = [client.communicate(timeout=300)[0] for client in clients]
    if not all("Application protocol: h2" in report for report in reports):
        raise SystemExit(f"the server on port {server.port} did not speak HTTP/2")
    served = sum(int(report.split("status codes: ")[1].split()[0]) for report in reports)
    count = each * len(clients)
    return {"requests": count, "seconds": time.monotonic() - started, "errors": count - served}


def send(server: Server, tokens: pathlib.Path, seconds: int = 1, request: Request = Request()) -> Figures:
    """One measured round, in which every answer must be a 2xx."""
    tool = h2load if request.http2 else wrk
    figures = server.measure(lambda: tool(server, tokens, seconds, request))
    if figures["errors"]:
        raise SystemExit(f"the round is void: {figures['errors']} answers from port {server.port} were not 2xx")
    return figures
