"""What sessions cost: renewing, revoking and storing them, and watching their streams."""

import json
import resource
import subprocess
import time
from functools import partial

from report import ROUNDS, Rounds, spread, table
from rig import UNTRACKED, Rig
from server import Figures, redis_info
from sessions import LOAD, SESSIONS, load, open_sessions, warmed
from traffic import send

SECONDS = 2
STORES = ["Redis", "SQLite"]


def renewals(rig: Rig) -> None:
    rows = []
    for store in STORES:
        (gateway, tokens), rounds = warmed(rig, "ES256", store), Rounds()
        count = int(2 * send(gateway, tokens, SECONDS)["rate"] * SECONDS / 100)
        due = [open_sessions(rig, gateway, count, SESSIONS + count * number, "due") for number in range(ROUNDS)]
        for file in due:
            load("once", gateway.port, file)
        # These tokens renew from their eleventh second on.
        time.sleep(12)
        for file in due:
            rate = int(send(gateway, tokens, 1)["rate"] / 2)
            rounds.add("load", {"rate": rate})
            rounds.add("calm", load("paced", gateway.port, tokens, rate, SECONDS, tokens))
            rounds.add("renewing", load("paced", gateway.port, tokens, rate, SECONDS, file))
        share = gateway.metric("refreshes_total", "renewed") / sum(rounds.values("renewing", "requests"))
        p99 = [spread(rounds.values(name, "p99_ms"), 2) for name in ["calm", "renewing"]]
        rows.append(
            [
                store,
                spread(rounds.values("load", "rate"), 0),
                f"{share:.2%}",
                *p99,
                rounds.ratio("renewing", "calm", "p99_ms"),
            ]
        )
    table("Half load, ES256", ["", "Requests/s", "Renewing", "p99 with none, ms", "p99 with them, ms", "Ratio"], rows)


def refreshes(rig: Rig) -> None:
    rows = []
    for store in STORES:
        (gateway, tokens), rounds = warmed(rig, "ES256", store), Rounds()
        dual = open_sessions(rig, gateway, SESSIONS, SESSIONS, "dual")
        for _ in range(ROUNDS):
            rounds.add("warm", send(gateway, tokens, SECONDS))
            rounds.add("refresh", gateway.measure(partial(load, "refresh", gateway.port, dual, SECONDS)))
        if gateway.metric("refreshes_total", "renewed") != sum(rounds.values("refresh", "requests")):
            raise SystemExit("some refreshes rotated nothing")
        rate, cpu = spread(rounds.values("refresh", "rate"), 0), spread(rounds.values("refresh", "cpu_us"))
        rows.append([store, rate, cpu, rounds.ratio("refresh", "warm", "rate")])
    table("Explicit refreshes, ES256", ["", "Refreshes/s", "CPU, µs", "Share of the warm rate"], rows)


def replica(rig: Rig) -> None:
    primary, rows = rig.replicated_redis(5), []

    def waits() -> int:
        return int(redis_info(primary, "commandstats").partition("cmdstat_wait:calls=")[2].partition(",")[0] or 0)

    for replicas in [0, 1]:
        store = f"store = {{ url = 'redis://127.0.0.1:{primary.port}', wait_for_replicas = {replicas} }}"
        gateway, rounds = rig.gateway("HS256", store), Rounds()
        dual = open_sessions(rig, gateway, SESSIONS, replicas * SESSIONS, "dual")
        before = waits()
        for _ in range(ROUNDS):
            rounds.add("refresh", gateway.measure(partial(load, "refresh", gateway.port, dual, SECONDS)))
        writes = sum(rounds.values("refresh", "requests"))
        if gateway.metric("refreshes_total", "renewed") != writes:
            raise SystemExit("some refreshes rotated nothing")
        rate, cpu = spread(rounds.values("refresh", "rate"), 0), spread(rounds.values("refresh", "cpu_us"))
        rows.append([str(replicas), rate, cpu, f"{writes / (waits() - before):.1f}" if replicas else ""])
        gateway.stop()
    table(
        "Refreshes with a replica 5 ms away, HS256",
        ["`wait_for_replicas`", "Writes/s", "CPU, µs", "Writes a WAIT"],
        rows,
    )


def revocation(rig: Rig) -> None:
    rows = []
    for store in STORES:
        gateway = rig.gateway("ES256", rig.store(store))
        other, count = rig.gateway("ES256", gateway.store), 1000 if store == "Redis" else 200
        times = [
            load("revoke", gateway.port, open_sessions(rig, gateway, count), other.port)["p99_ms"]
            for _ in range(ROUNDS)
        ]
        rows.append([store, str(count), spread(times, 2)])
    table("From a logout on one node to a refusal on another", ["", "Logouts a round", "p99, ms"], rows)


def scale(rig: Rig) -> None:
    rows = []
    for store in STORES:
        (small, few), (large, many), rounds = warmed(rig, "HS256", store), warmed(rig, "HS256", store), Rounds()
        open_sessions(rig, small, 100_000 - SESSIONS, SESSIONS)
        # Three hundred thousand tokens are more than both caches hold.
        load("once", large.port, open_sessions(rig, large, 300_000, SESSIONS))
        open_sessions(rig, large, 700_000 - SESSIONS, 300_000 + SESSIONS).unlink()
        send(large, many, 2 * SECONDS)
        for _ in range(ROUNDS):
            rounds.add("small", send(small, few, SECONDS))
            rounds.add("large", send(large, many, SECONDS))
        place = large.store.split("'")[1]
        if store == "Redis":
            memory = subprocess.check_output(["redis-cli", "-u", place, "INFO", "memory"], text=True)
            size = int(memory.split("used_memory:")[1].split()[0])
        else:
            size = sum(file.stat().st_size for file in (rig.folder / place).iterdir())
        cpu = [spread(rounds.values(name, "cpu_us")) for name in ["small", "large"]]
        rows.append([store, *cpu, rounds.ratio("large", "small"), f"{large.resident_mib():.0f}", f"{size / 1e6:.0f}"])
        rig.clear()
    headings = [
        "CPU at 100,000, µs",
        "CPU at 1,000,000, µs",
        "Ratio",
        "Resident with full caches, MiB",
        "Bytes a session",
    ]
    table("Stored sessions, HS256", ["", *headings], rows)


def sockets(rig: Rig) -> None:
    """One run for each store, long enough to take in the check that every stream gets once a minute."""
    # Each takes two of the gateway's file descriptors.
    count, seconds, rows = min(SESSIONS, resource.getrlimit(resource.RLIMIT_NOFILE)[1] // 2 - 50), 61, []
    for store in [*STORES, UNTRACKED]:
        other = rig.gateway("ES256", rig.store(store))
        gateway, tokens = rig.gateway("ES256", other.store), open_sessions(rig, other, count)
        idle = gateway.resident_mib()
        command = list(map(str, [LOAD, "sockets", gateway.port, tokens, rig.socket_port, other.port]))
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
            if holder.stdout is None or holder.stdout.readline() != "open\n":
                raise SystemExit("the sockets did not open")
            each, cpu = 1024 * (gateway.resident_mib() - idle) / count, gateway.cpu_seconds()
            time.sleep(seconds)
            busy, still_open = 100 * (gateway.cpu_seconds() - cpu) / seconds, gateway.open_streams()
            ends: Figures = json.loads(holder.communicate("\n")[0])
        figures = [f"{figure:.1f}" for figure in [idle, each, busy, ends["slowest_ms"]]]
        rows.append([store, *figures, f"{still_open:,}"])
        rig.clear()
    headings = ["Idle process, MiB", "A socket, KiB", "CPU, % of a core", "Slowest end of 20 after a logout, ms"]
    table(f"{count:,} idle WebSockets", ["", *headings, "Open after a minute"], rows)
