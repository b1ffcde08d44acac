"""The processes under test. Proxies get one core; the load, the upstream and Redis share another."""

import json
import os
import pathlib
import resource
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass

ROOT = pathlib.Path(__file__).resolve().parents[1]
BUILD = ROOT / "target" / os.environ.get("BENCH_PROFILE", "dist")
PROXY_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
SECRET = "a-secret-of-32-bytes-for-the-benchmark"
Figures = dict[str, float]


@dataclass
class Server:
    process: "subprocess.Popen[bytes]"
    port: int

    def cpu_seconds(self) -> float:
        """User and kernel time of all its threads."""
        fields = pathlib.Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def resident_mib(self) -> float:
        return int(pathlib.Path(f"/proc/{self.process.pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1024

    def measure(self, load: Callable[[], Figures]) -> Figures:
        before = self.cpu_seconds()
        figures = load()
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

    def forget_tokens(self) -> None:
        """A reload empties the cache of verified tokens, and keeps the cache of records."""
        before = self.metric("config_reloads_total", "ok")
        self.process.send_signal(signal.SIGHUP)
        until(lambda: self.metric("config_reloads_total", "ok") > before)


class Rig:
    def __init__(self, folder: pathlib.Path) -> None:
        self.folder = folder
        self.servers: list[Server] = []
        self.last_port = 21000
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        os.sched_setaffinity(0, {LOAD_CORE})
        for name, kind in [("RS256", "RSA"), ("ES256", "EC -pkeyopt ec_paramgen_curve:P-256")]:
            for line in [f"genpkey -algorithm {kind} -out {name}.key", f"pkey -in {name}.key -pubout -out {name}.pem"]:
                subprocess.run(["openssl", *line.split()], cwd=folder, check=True, capture_output=True)
        self.upstream = self.nginx(LOAD_CORE, "", "return 200 'hello\\n';")
        self.socket_port = self.free_port()

    def free_port(self) -> int:
        self.last_port += 1
        return self.free_port() if is_listening(self.last_port) else self.last_port

    def start(self, core: int, port: int, *command: str | pathlib.Path) -> Server:
        with open(self.folder / f"{port}.log", "wb") as log:
            pinned = ["taskset", "-c", str(core), *map(str, command)]
            self.servers.append(Server(subprocess.Popen(pinned, cwd=self.folder, stdout=log, stderr=log), port))
        until(lambda: is_listening(port))
        return self.servers[-1]

    def clear(self) -> None:
        """Stops everything but the upstream."""
        while len(self.servers) > 1:
            self.servers.pop().stop()

    def write(self, name: str, text: str) -> pathlib.Path:
        (self.folder / name).write_text(text)
        return self.folder / name

    def nginx(self, core: int, http: str, location: str) -> Server:
        port = self.free_port()
        scratch = "".join(f"{kind}_temp_path {kind};" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
        config = f"""daemon off; master_process off; pid {port}.pid; events {{ worker_connections 4096; }}
            http {{ access_log off; keepalive_requests 1000000000; {scratch} {http}
                server {{ listen 127.0.0.1:{port}; location / {{ {location} }} }} }}"""
        return self.start(
            core, port, "nginx", "-e", "stderr", "-p", self.folder, "-c", self.write(f"{port}.conf", config)
        )

    def nginx_proxy(self) -> Server:
        group = (
            f"upstream app {{ server 127.0.0.1:{self.upstream.port}; keepalive 128; keepalive_requests 1000000000; }}"
        )
        return self.nginx(
            PROXY_CORE, group, "proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection '';"
        )

    def bare(self) -> Server:
        port = self.free_port()
        return self.start(
            PROXY_CORE, port, BUILD / "examples/bare", f"127.0.0.1:{port}", f"127.0.0.1:{self.upstream.port}"
        )

    def haproxy(self, algorithm: str | None) -> Server:
        port, key = self.free_port(), SECRET if algorithm == "HS256" else self.folder / f"{algorithm}.pem"
        checks = f"""
            http-request set-var(txn.token) http_auth_bearer
            http-request set-var(txn.now) date
            http-request deny unless {{ var(txn.token),jwt_verify("{algorithm}","{key}") -m int 1 }}
            http-request deny unless {{ var(txn.token),jwt_payload_query('$.iss') -m str tokenward }}
            http-request deny unless {{ var(txn.token),jwt_payload_query('$.aud') -m str api }}
            http-request deny unless {{ var(txn.token),jwt_payload_query('$.exp','int'),sub(txn.now) -m int gt 0 }}"""
        config = f"""global\n nbthread 1\n maxconn 1024
            defaults\n mode http\n timeout connect 5s\n timeout client 60s\n timeout server 60s\n http-reuse always
            listen proxy\n bind 127.0.0.1:{port} {checks if algorithm else ""}
            server app 127.0.0.1:{self.upstream.port}\n"""
        return self.start(PROXY_CORE, port, "haproxy", "-db", "-f", self.write(f"{port}.cfg", config))

    def redis(self, *more: str) -> Server:
        port = self.free_port()
        (self.folder / str(port)).mkdir()
        settings = ["--bind", "127.0.0.1", "--dir", str(port), "--save", "", "--appendonly", "yes"]
        return self.start(LOAD_CORE, port, "redis-server", "--port", str(port), *settings, *more)

    def replicated_redis(self, round_trip_ms: int) -> Server:
        """A primary whose one replica is that far away."""
        primary, port = self.redis("--repl-diskless-sync-delay", "0"), self.free_port()
        self.start(
            LOAD_CORE, port, sys.executable, ROOT / "benches/delay.py", *map(str, [port, primary.port, round_trip_ms])
        )
        self.redis("--replicaof", "127.0.0.1", str(port))
        until(lambda: "state=online" in redis_info(primary, "replication"))
        return primary

    def store(self, kind: str) -> str:
        """A new, empty store, as a line of the config."""
        if kind == "Redis":
            return f"store.url = 'redis://127.0.0.1:{self.redis().port}'"
        return f"server.data_dir = 'data-{self.free_port()}'"

    def gateway(self, algorithm: str, store: str, more_routes: int = 0) -> Gateway:
        more = "".join(f"{{ path = '/service/r{number}', upstream = 'app' }}, " for number in range(more_routes))
        port, admin, metrics = self.free_port(), self.free_port(), self.free_port()
        key = f"secret = '{SECRET}'" if algorithm == "HS256" else f"private_key = {{ file = '{algorithm}.key' }}"
        config = f"""{store}
            server.listen = '127.0.0.1:{port}'
            server.threads = 1
            admin = {{ listen = '127.0.0.1:{admin}', token = 'admin-token-of-the-benchmark' }}
            metrics.listen = '127.0.0.1:{metrics}'
            log.access = false
            signing.{key}
            policies.due = {{ renew_before = '30m', renew_ratio = 0.994 }}
            policies.dual = {{ scheme = 'dual', max_refreshes_per_minute = 1000 }}
            upstreams.app.servers = ['127.0.0.1:{self.upstream.port}']
            upstreams.sockets.servers = ['127.0.0.1:{self.socket_port}']
            routes = [{more}{{ path = '/', upstream = 'app' }}, {{ path = '/socket', upstream = 'sockets' }}]"""
        server = self.start(
            PROXY_CORE, port, BUILD / "tokenward", "serve", "--config", self.write(f"{port}.toml", config)
        )
        until(lambda: is_listening(metrics) and get(f"http://127.0.0.1:{metrics}/readyz")[0] == 200)
        return Gateway(server.process, port, admin, metrics, algorithm, store)

    def sessions(self, gateway: Gateway, count: int, first: int = 0, policy: str = "default") -> pathlib.Path:
        file = self.folder / f"{gateway.port}-{policy}-{first}.tokens"
        load("open", gateway.admin, file, policy, first, count)
        return file


def redis_info(redis: Server, section: str) -> str:
    return subprocess.check_output(["redis-cli", "-p", str(redis.port), "INFO", section], text=True)


def load(*arguments: object) -> Figures:
    figures: Figures = json.loads(subprocess.check_output([BUILD / "examples/load", *map(str, arguments)], timeout=900))
    return figures


def wrk(server: Server, tokens: pathlib.Path, seconds: int, body: int = 0) -> Figures:
    script, url = str(ROOT / "benches/tokens.lua"), f"http://127.0.0.1:{server.port}"
    command = ["wrk", "-t1", "-c64", f"-d{seconds}s", "-s", script, url, "--", str(tokens), str(body)]
    figures = server.measure(lambda: dict(json.loads(subprocess.check_output(command).splitlines()[-1])))
    if figures["errors"]:
        raise SystemExit(f"the round is void: {figures['errors']} answers from port {server.port} were not 2xx")
    return figures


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
