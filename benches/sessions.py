"""Opens the benchmark's sessions, and runs the loads of `benches/load` on them."""

import json
import pathlib
import subprocess

from rig import ROOT, Rig
from server import Figures, Gateway

SESSIONS = 10_000
LOAD = ROOT / "target/release/examples/load"


def load(*arguments: object) -> Figures:
    figures: Figures = json.loads(subprocess.check_output([LOAD, *map(str, arguments)], timeout=900))
    return figures


def open_sessions(rig: Rig, gateway: Gateway, count: int, first: int = 0, policy: str = "default") -> pathlib.Path:
    file = rig.folder / f"{gateway.port}-{policy}-{first}.tokens"
    load("open", gateway.admin, file, policy, first, count)
    return file


def warmed(rig: Rig, algorithm: str, store: str = "Redis") -> tuple[Gateway, pathlib.Path]:
    """A gateway on a new store, which has seen each session's token once."""
    gateway = rig.gateway(algorithm, rig.store(store))
    tokens = open_sessions(rig, gateway, SESSIONS)
    load("once", gateway.port, tokens)
    return gateway, tokens
