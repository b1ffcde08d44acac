"""`make bench`. Prints the tables of docs/performance.md and writes target/performance.svg. Arguments pick cases."""

import itertools
import json
import os
import pathlib
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial

from report import Rounds, chart, spread, table
from rig import BUILD, ROOT, Figures, Gateway, Rig, Server, get, load, redis_info, wrk

ROUNDS = int(os.environ.get("BENCH_ROUNDS", "7"))
SECONDS = 2
SESSIONS = 10_000
ALGORITHMS = os.environ.get("BENCH_ALGORITHMS", "HS256 RS256 ES256").split()
STORES = ["Redis", "SQLite"]


def warmed(rig: Rig, algorithm: str, store: str) -> tuple[Gateway, pathlib.Path]:
    gateway = rig.gateway(algorithm, rig.store(store))
    tokens = rig.sessions(gateway, SESSIONS)
    load("once", gateway.port, tokens)
    return gateway, tokens


def refuses_a_forgery(server: Server, tokens: pathlib.Path) -> None:
    first, second = (line.split()[0] for line in tokens.read_text().splitlines()[:2])
    forged = f"{first.rsplit('.', 1)[0]}.{second.rsplit('.', 1)[1]}"
    if get(f"http://127.0.0.1:{server.port}/", forged)[0] not in (401, 403):
        raise SystemExit(f"the contender on port {server.port} does not check tokens")


def warm(rig: Rig) -> None:
    contenders: dict[str, tuple[Server, pathlib.Path]] = {}
    bare = rig.bare()
    for algorithm in ALGORITHMS:
        gateways = {f"Tokenward {algorithm}, {store}": warmed(rig, algorithm, store) for store in STORES}
        tokens = gateways[f"Tokenward {algorithm}, Redis"][1]
        checking = {**gateways, f"HAProxy {algorithm}": (rig.haproxy(algorithm), tokens)}
        for server, file in checking.values():
            refuses_a_forgery(server, file)
        contenders |= {f"bare Pingora, {algorithm} tokens": (bare, tokens), **checking}
    contenders |= {"nginx, no check": (rig.nginx_proxy(), tokens), "HAProxy, no check": (rig.haproxy(None), tokens)}

    rounds = Rounds()
    for server, file in contenders.values():
        wrk(server, file, 1)
    # Many short turns, since a shared machine's speed swings within seconds.
    for _, (name, (server, file)) in itertools.product(range(3 * ROUNDS), contenders.items()):
        rounds.add(name, wrk(server, file, 1))
    rows = []
    for name, (server, _) in contenders.items():
        figures = [
            spread(rounds.values(name, figure), digits)
            for figure, digits in [("cpu_us", 1), ("rate", 0), ("p99_ms", 1)]
        ]
        ratios = ["", ""]
        if isinstance(server, Gateway):
            algorithm = server.algorithm
            ratios = [
                rounds.ratio(name, f"bare Pingora, {algorithm} tokens"),
                rounds.ratio(f"HAProxy {algorithm}", name),
            ]
        rows.append([name, *figures, *ratios])
    table("Warm", ["", "CPU, µs", "Requests/s", "p99, ms", "CPU ÷ bare", "HAProxy's CPU ÷ CPU"], rows)
    (ROOT / "target/performance.svg").write_text(chart({name: rounds.values(name, "cpu_us") for name in contenders}))


def posts(rig: Rig) -> None:
    (gateway, tokens), rows = warmed(rig, "ES256", "Redis"), []
    contenders = {"bare": rig.bare(), "HAProxy": rig.haproxy("ES256"), "Tokenward": gateway}
    for size in [200, 20_000]:
        rounds = Rounds()
        for _, (name, server) in itertools.product(range(ROUNDS), contenders.items()):
            rounds.add(name, wrk(server, tokens, SECONDS, size))
        cpu = [spread(rounds.values(name, "cpu_us")) for name in contenders]
        rows.append([f"{size:,}", *cpu, rounds.ratio("Tokenward", "bare")])
    table(
        "Warm POSTs, ES256 on Redis", ["Bytes", "Bare Pingora, µs", "HAProxy, µs", "Tokenward, µs", "CPU ÷ bare"], rows
    )


def routes(rig: Rig) -> None:
    (few, tokens), rounds = warmed(rig, "HS256", "Redis"), Rounds()
    contenders = {"few": few, "many": rig.gateway("HS256", few.store, 4998)}
    load("once", contenders["many"].port, tokens)
    for _, (name, server) in itertools.product(range(3 * ROUNDS), contenders.items()):
        rounds.add(name, wrk(server, tokens, 1))
    cpu = [spread(rounds.values(name, "cpu_us")) for name in contenders]
    headings = ["2 routes, µs", "5,000 routes, µs", "Ratio"]
    table("Many routes, HS256 on Redis", headings, [[*cpu, rounds.ratio("many", "few")]])


def cold(rig: Rig) -> None:
    rows = []
    for algorithm, store in itertools.product([name for name in ALGORITHMS if name != "HS256"], STORES):
        (first, tokens), haproxy, rounds = warmed(rig, algorithm, store), rig.haproxy(algorithm), Rounds()
        first.stop()
        for _ in range(ROUNDS):
            gateway = rig.gateway(algorithm, first.store)
            rounds.add("start", gateway.measure(partial(load, "once", gateway.port, tokens)))
            rounds.add("HAProxy", haproxy.measure(partial(load, "once", haproxy.port, tokens)))
            gateway.forget_tokens()
            rounds.add("token", gateway.measure(partial(load, "once", gateway.port, tokens)))
            if gateway.metric("token_checks_total", "local") != 2 * SESSIONS:
                raise SystemExit("some tokens were not new to the node")
            gateway.stop()
        cpu = [spread(rounds.values(name, "cpu_us")) for name in ["HAProxy", "token", "start"]]
        rows.append([f"{algorithm}, {store}", *cpu, rounds.ratio("token", "HAProxy"), rounds.ratio("start", "HAProxy")])
    headings = ["HAProxy, µs", "New token, µs", "New token and user, µs", "New token ÷ HAProxy", "Both new ÷ HAProxy"]
    table("Every token new to the node", ["", *headings], rows)


def renewals(rig: Rig) -> None:
    rows = []
    for store in STORES:
        (gateway, tokens), rounds = warmed(rig, "ES256", store), Rounds()
        count = int(2 * wrk(gateway, tokens, SECONDS)["rate"] * SECONDS / 100)
        due = [rig.sessions(gateway, count, SESSIONS + count * number, "due") for number in range(ROUNDS)]
        for file in due:
            load("once", gateway.port, file)
        # These tokens renew from their eleventh second on.
        time.sleep(12)
        for file in due:
            rate = int(wrk(gateway, tokens, 1)["rate"] / 2)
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
        dual = rig.sessions(gateway, SESSIONS, SESSIONS, "dual")
        for _ in range(ROUNDS):
            rounds.add("warm", wrk(gateway, tokens, SECONDS))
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
        dual = rig.sessions(gateway, SESSIONS, replicas * SESSIONS, "dual")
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
            load("revoke", gateway.port, rig.sessions(gateway, count), other.port)["p99_ms"] for _ in range(ROUNDS)
        ]
        rows.append([store, str(count), spread(times, 2)])
    table("From a logout on one node to a refusal on another", ["", "Logouts a round", "p99, ms"], rows)


def scale(rig: Rig) -> None:
    rows = []
    for store in STORES:
        (small, few), (large, many), rounds = warmed(rig, "HS256", store), warmed(rig, "HS256", store), Rounds()
        rig.sessions(small, 100_000 - SESSIONS, SESSIONS)
        # Three hundred thousand tokens are more than both caches hold.
        load("once", large.port, rig.sessions(large, 300_000, SESSIONS))
        rig.sessions(large, 700_000 - SESSIONS, 300_000 + SESSIONS).unlink()
        wrk(large, many, 2 * SECONDS)
        for _ in range(ROUNDS):
            rounds.add("small", wrk(small, few, SECONDS))
            rounds.add("large", wrk(large, many, SECONDS))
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
    # Each takes two of the gateway's file descriptors.
    rounds, count = Rounds(), min(SESSIONS, resource.getrlimit(resource.RLIMIT_NOFILE)[1] // 2 - 50)
    for _, store in itertools.product(range(ROUNDS), STORES):
        other = rig.gateway("ES256", rig.store(store))
        gateway, tokens = rig.gateway("ES256", other.store), rig.sessions(other, count)
        idle = gateway.resident_mib()
        command = [BUILD / "examples/load", "sockets", gateway.port, tokens, rig.socket_port, other.port]
        with subprocess.Popen(
            list(map(str, command)), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as holder:
            if holder.stdout is None or holder.stdout.readline() != "open\n":
                raise SystemExit("the sockets did not open")
            cpu = gateway.cpu_seconds()
            time.sleep(2)
            busy, each = 50 * (gateway.cpu_seconds() - cpu), 1024 * (gateway.resident_mib() - idle) / count
            ends: Figures = json.loads(holder.communicate("\n")[0])
        rounds.add(store, {"idle": idle, "each": each, "busy": busy, **ends})
        rig.clear()
    rows = [
        [store, *(spread(rounds.values(store, figure)) for figure in ["idle", "each", "busy", "slowest_ms"])]
        for store in STORES
    ]
    headings = ["Idle process, MiB", "A socket, KiB", "CPU, % of a core", "Slowest end of 20 after a logout, ms"]
    table(f"{count:,} idle WebSockets", ["", *headings], rows)


def main() -> None:
    cases = {
        case.__name__: case
        for case in [warm, posts, routes, cold, renewals, refreshes, replica, revocation, scale, sockets]
    }
    with tempfile.TemporaryDirectory(dir=ROOT / "target") as folder:
        rig = Rig(pathlib.Path(folder))
        try:
            for name in sys.argv[1:] or cases:
                cases[name](rig)
                rig.clear()
        finally:
            for server in rig.servers:
                server.stop()


if __name__ == "__main__":
    main()
