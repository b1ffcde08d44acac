"""What a request costs."""

import itertools
import pathlib
import random
import time
from functools import partial

import rivals
from report import ROUNDS, Rounds, chart, spread, table
from rig import ROOT, TLS, UNTRACKED, Rig
from server import Server, get
from sessions import SESSIONS, load, open_sessions, warmed
from traffic import BEARER, COOKIE, Request, read_tokens, send

Contender = tuple[Server, pathlib.Path, Request]
PLAIN = Request()
BROWSER = (
    BEARER,
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/141.0.0.0 Safari/537.36",
    "Accept: application/json, text/plain, */*",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Accept-Language: en-US,en;q=0.9",
    "Referer: https://bench/orders",
    'Sec-CH-UA: "Chromium";v="141", "Not?A_Brand";v="8"',
    "Sec-CH-UA-Mobile: ?0",
    'Sec-CH-UA-Platform: "Linux"',
    "Sec-Fetch-Dest: empty",
    "Sec-Fetch-Mode: cors",
    "Sec-Fetch-Site: same-origin",
    "Cookie: theme=dark; _ga=GA1.1.1234567890.1760000000",
)


def take_turns(contenders: dict[str, Contender]) -> Rounds:
    """Many short turns, since a shared machine's speed swings within seconds. The first turn only warms up."""
    rounds = Rounds()
    for turn, (name, (server, tokens, request)) in itertools.product(range(1 + 3 * ROUNDS), contenders.items()):
        figures = send(server, tokens, 1, request)
        if turn > 0:
            rounds.add(name, figures)
    return rounds


def refuses_a_forgery(server: Server, tokens: pathlib.Path) -> None:
    first, second = read_tokens(tokens)[:2]
    forged = f"{first.rsplit('.', 1)[0]}.{second.rsplit('.', 1)[1]}"
    if get(f"http://127.0.0.1:{server.port}/", forged)[0] not in (401, 403):
        raise SystemExit(f"the contender on port {server.port} does not check tokens")


def warm(rig: Rig) -> None:
    servers: dict[str, tuple[Server, pathlib.Path]] = {}
    for algorithm in ["HS256", "RS256", "ES256"]:
        gateway, tokens = warmed(rig, algorithm)
        servers[f"Tokenward, {algorithm}"] = gateway, tokens
        servers[f"HAProxy, {algorithm}"] = rivals.haproxy(rig, algorithm), tokens
    tokens = servers["Tokenward, HS256"][1]
    servers["Tokenward, HS256, on SQLite"] = warmed(rig, "HS256", "SQLite")
    servers["Envoy, HS256, with its cache"] = rivals.envoy(rig), tokens
    for server, file in servers.values():
        refuses_a_forgery(server, file)
    servers["Pingora, no check, release build"] = rivals.bare_pingora(rig), tokens
    servers["nginx, no check"] = rivals.nginx(rig), tokens

    rounds = take_turns({name: (server, file, PLAIN) for name, (server, file) in servers.items()})
    rows = []
    for name in servers:
        cpu, rate = spread(rounds.values(name, "cpu_us")), spread(rounds.values(name, "rate"), 0)
        ratios = [rounds.ratio(name, "HAProxy, HS256"), rounds.ratio("Tokenward, HS256", name)]
        rows.append([name, cpu, rate, spread(rounds.values(name, "p99_ms")), *ratios])
    headings = ["", "CPU, µs", "Requests/s", "p99, ms", "÷ HAProxy, HS256", "Tokenward, HS256 ÷ this"]
    table("A plain GET with a known token", headings, rows)
    (ROOT / "target/performance.svg").write_text(chart({name: rounds.values(name, "cpu_us") for name in servers}))


def shapes(rig: Rig) -> None:
    (first, tokens), rows = warmed(rig, "HS256"), []
    first.stop()
    for name, request, logs in [
        ("Plain GET, access log on", PLAIN, True),
        ("TLS, a browser's headers, access log on", Request(BROWSER, tls=True), True),
        ("HTTP/2 over TLS, 32 users", Request(tls=True, http2=True), False),
        ("A new connection for each request", Request((BEARER, "Connection: close")), False),
        ("POST of 20 kB", Request(body="x" * 20_000), False),
    ]:
        gateway = rig.gateway("HS256", first.store, TLS if request.tls else "", logs=logs)
        haproxy = rivals.haproxy(rig, "HS256", request.tls, logs)
        rounds = take_turns({"Tokenward": (gateway, tokens, request), "HAProxy": (haproxy, tokens, request)})
        cpu = [spread(rounds.values(name, "cpu_us")) for name in ["Tokenward", "HAProxy"]]
        rows.append([name, *cpu, rounds.ratio("Tokenward", "HAProxy")])
        gateway.stop()
        haproxy.stop()
    table("Other kinds of traffic, HS256", ["", "Tokenward, µs", "HAProxy, µs", "Ratio"], rows)


def features(rig: Rig) -> None:
    base, tokens = warmed(rig, "HS256")
    with_cookies = rig.gateway("HS256", base.store)
    cookies = open_sessions(rig, with_cookies, SESSIONS, SESSIONS, "cookie")
    tracing = f"tracing = {{ otlp_url = 'http://127.0.0.1:{rig.upstream.port}', sample_ratio = 0.01 }}"
    traced = rig.gateway("HS256", base.store, tracing)
    traced.settle_seconds = 1.1
    fallback, fallback_tokens = warmed(rig, "HS256", UNTRACKED)
    contenders: dict[str, Contender] = {
        "None of these": (base, tokens, PLAIN),
        "The access log": (rig.gateway("HS256", base.store, logs=True), tokens, PLAIN),
        "The token in a cookie": (with_cookies, cookies, Request((COOKIE,))),
        "5,000 routes": (rig.gateway("HS256", base.store, more_routes=4998), tokens, Request(target="/service/r2500")),
        "Tracing of 1%": (traced, tokens, PLAIN),
        UNTRACKED: (fallback, fallback_tokens, PLAIN),
    }
    rounds = take_turns(contenders)
    if "no client tracking" not in (rig.folder / f"{fallback.port}.log").read_text():
        raise SystemExit("the gateway did not fall back")
    rows = [[name, spread(rounds.values(name, "cpu_us")), rounds.ratio(name, "None of these")] for name in contenders]
    table("What a feature adds to a plain GET, HS256", ["", "CPU, µs", "Ratio"], rows)


def mix(rig: Rig) -> None:
    """Users by Zipf's law. Of a hundred requests one has a new token, and one renews after a recheck."""
    (gateway, tokens), haproxy, rounds = warmed(rig, "HS256"), rivals.haproxy(rig, "HS256"), Rounds()
    count, dice = 30_000, random.Random(1)
    rare = count // 100 * ROUNDS
    new = read_tokens(open_sessions(rig, gateway, rare, SESSIONS))
    due_file = open_sessions(rig, gateway, rare, SESSIONS + rare, "rechecked")
    load("once", gateway.port, due_file)
    known, due = read_tokens(tokens), read_tokens(due_file)
    gateway.settle_seconds = 0.2
    # These tokens renew from their eleventh second on.
    time.sleep(12)
    for _ in range(ROUNDS):
        sent = dice.choices(known, [1 / rank for rank in range(1, SESSIONS + 1)], k=count)
        for start in range(0, count, 100):
            sent[start], sent[start + 50] = new.pop(), due.pop()
        file = rig.write("mix.tokens", "".join(f"{token} \n" for token in sent))
        for name, server in [("Tokenward", gateway), ("HAProxy", haproxy)]:
            rounds.add(name, server.measure(partial(load, "once", server.port, file)))
    renewed = min(gateway.metric("refreshes_total", "renewed"), gateway.metric("rechecks_total", "yes"))
    share = renewed / (count * ROUNDS)
    cpu = [spread(rounds.values(name, "cpu_us")) for name in ["Tokenward", "HAProxy"]]
    headings = ["Renewed after a recheck", "Tokenward, µs", "HAProxy, µs", "Ratio"]
    table("A realistic mix, HS256", headings, [[f"{share:.2%}", *cpu, rounds.ratio("Tokenward", "HAProxy")]])


def cold(rig: Rig) -> None:
    rows = []
    for algorithm in ["RS256", "ES256"]:
        (first, tokens), haproxy, rounds = warmed(rig, algorithm), rivals.haproxy(rig, algorithm), Rounds()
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
        rows.append([algorithm, *cpu, rounds.ratio("token", "HAProxy"), rounds.ratio("start", "HAProxy")])
    headings = ["HAProxy, µs", "New token, µs", "New token and user, µs", "New token ÷ HAProxy", "Both new ÷ HAProxy"]
    table("Every token new to the node", ["", *headings], rows)
