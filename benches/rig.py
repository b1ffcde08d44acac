"""Starts the processes under test. Proxies get one core; the load, the upstream and Redis share another."""

import os
import pathlib
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from server import Gateway, Server, get, is_listening, redis_info, until

ROOT = pathlib.Path(__file__).resolve().parents[1]
PROXY_CORE, LOAD_CORE = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))
SECRET = "a-secret-of-32-bytes-for-the-benchmark"
ADMIN_TOKEN = "admin-token-of-the-benchmark"
OPENSSL_COMMANDS = [
    "genpkey -algorithm RSA -out RS256.key",
    "pkey -in RS256.key -pubout -out RS256.pem",
    "genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out ES256.key",
    "pkey -in ES256.key -pubout -out ES256.pem",
    "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench -keyout site.crt.key -out site.crt",
]
UNTRACKED = "Redis without client tracking"
TLS = "tls.certificates = [{ cert_file = 'site.crt', key_file = 'site.crt.key' }]"


class Rig:
    def __init__(self, folder: pathlib.Path, binary: pathlib.Path) -> None:
        self.folder = folder
        self.binary = binary
        self.servers: list[Server] = []
        self.last_port = 21000
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        os.sched_setaffinity(0, {LOAD_CORE})
        for line in OPENSSL_COMMANDS:
            subprocess.run(["openssl", *line.split()], cwd=folder, check=True, capture_output=True)
        self.upstream = self.nginx(LOAD_CORE, "", "return 200 'hello\\n';")
        self.socket_port = self.free_port()

    def free_port(self) -> int:
        self.last_port += 1
        return self.free_port() if is_listening(self.last_port) else self.last_port

    def start(self, core: int, port: int, *command: str | pathlib.Path) -> Server:
        pinned = ["taskset", "-c", str(core), *map(str, command)]
        process = subprocess.Popen(pinned, cwd=self.folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        self.servers.append(Server(process, port))
        # Through a pipe, as in a container. `cat` ends with the server.
        with open(self.folder / f"{port}.log", "wb") as log:
            subprocess.Popen(["cat"], stdin=process.stdout, stdout=log)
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
        if kind == UNTRACKED:
            redis = self.redis("--user", "default", "on", "nopass", "~*", "&*", "+@all", "-client|tracking")
            return f"store.url = 'redis://127.0.0.1:{redis.port}'"
        if kind == "Redis":
            return f"store.url = 'redis://127.0.0.1:{self.redis().port}'"
        return f"server.data_dir = 'data-{self.free_port()}'"

    def serve(self, algorithm: str, store: str, settings: str) -> Gateway:
        """A gateway with `settings` beside its listeners, its store and its signing key."""
        port, admin, metrics = self.free_port(), self.free_port(), self.free_port()
        key = f"secret = '{SECRET}'" if algorithm == "HS256" else f"private_key = {{ file = '{algorithm}.key' }}"
        config = f"""{store}
            server.listen = '127.0.0.1:{port}'
            server.threads = 1
            admin = {{ listen = '127.0.0.1:{admin}', token = '{ADMIN_TOKEN}' }}
            metrics.listen = '127.0.0.1:{metrics}'
            signing.{key}
            {settings}"""
        server = self.start(PROXY_CORE, port, self.binary, "serve", "--config", self.write(f"{port}.toml", config))
        until(lambda: is_listening(metrics) and get(f"http://127.0.0.1:{metrics}/readyz")[0] == 200)
        return Gateway(server.process, port, admin, metrics, algorithm, store)

    def gateway(self, algorithm: str, store: str, more: str = "", more_routes: int = 0, logs: bool = False) -> Gateway:
        """The gateway that the benchmark measures."""
        routes = "".join(f"{{ path = '/service/r{number}', upstream = 'app' }}, " for number in range(more_routes))
        app = f"127.0.0.1:{self.upstream.port}"
        settings = f"""{more}
            log.access = {str(logs).lower()}
            policies.due = {{ renew_before = '30m', renew_ratio = 0.994 }}
            policies.rechecked = {{ renew_before = '30m', renew_ratio = 0.994, recheck.url = 'http://{app}/me' }}
            policies.dual = {{ scheme = 'dual', max_refreshes_per_minute = 1000 }}
            policies.cookie.transport = 'cookie'
            upstreams.app.servers = ['{app}']
            upstreams.sockets.servers = ['127.0.0.1:{self.socket_port}']
            routes = [{routes}{{ path = '/', upstream = 'app' }}, {{ path = '/socket', upstream = 'sockets' }}]"""
        return self.serve(algorithm, store, settings)


@contextmanager
def new_rig(binary: pathlib.Path) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory(dir=ROOT / "target") as folder:
        rig = Rig(pathlib.Path(folder), binary.resolve())
        try:
            yield rig
        finally:
            for server in rig.servers:
                server.stop()
