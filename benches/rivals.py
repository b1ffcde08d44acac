"""The other proxies that the gateway is measured against."""

import base64
import json

from rig import PROXY_CORE, ROOT, SECRET, Rig
from server import Server

ENVOY_TYPES = "type.googleapis.com/envoy.extensions.filters"


def nginx(rig: Rig) -> Server:
    group = f"upstream app {{ server 127.0.0.1:{rig.upstream.port}; keepalive 128; keepalive_requests 1000000000; }}"
    location = "proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection '';"
    return rig.nginx(PROXY_CORE, group, location)


def bare_pingora(rig: Rig) -> Server:
    port, program = rig.free_port(), ROOT / "target/release/examples/bare"
    return rig.start(PROXY_CORE, port, program, f"127.0.0.1:{port}", f"127.0.0.1:{rig.upstream.port}")


def haproxy(rig: Rig, algorithm: str, tls: bool = False, logs: bool = False) -> Server:
    port, key = rig.free_port(), SECRET if algorithm == "HS256" else rig.folder / f"{algorithm}.pem"
    listener = f"127.0.0.1:{port} {'ssl crt site.crt alpn h2,http/1.1' if tls else ''}"
    log = "log stdout format raw local0\n option httplog" if logs else ""
    config = f"""global\n nbthread 1\n maxconn 1024
        defaults\n mode http\n timeout connect 5s\n timeout client 60s\n timeout server 60s\n http-reuse always
        listen proxy\n bind {listener}\n {log}
        http-request set-var(txn.token) http_auth_bearer
        http-request set-var(txn.now) date
        http-request deny unless {{ var(txn.token),jwt_verify("{algorithm}","{key}") -m int 1 }}
        http-request deny unless {{ var(txn.token),jwt_payload_query('$.iss') -m str tokenward }}
        http-request deny unless {{ var(txn.token),jwt_payload_query('$.aud') -m str api }}
        http-request deny unless {{ var(txn.token),jwt_payload_query('$.exp','int'),sub(txn.now) -m int gt 0 }}
        server app 127.0.0.1:{rig.upstream.port}\n"""
    return rig.start(PROXY_CORE, port, "haproxy", "-db", "-f", rig.write(f"{port}.cfg", config))


def envoy(rig: Rig) -> Server:
    """With jwt_authn on HS256, and a token cache that holds every session."""
    port = rig.free_port()
    key = {"kty": "oct", "alg": "HS256", "k": base64.urlsafe_b64encode(SECRET.encode()).decode().rstrip("=")}
    provider = {
        "issuer": "tokenward",
        "audiences": ["api"],
        "forward": True,
        "local_jwks": {"inline_string": json.dumps({"keys": [key]})},
        "jwt_cache_config": {"jwt_cache_size": 100_000},
    }
    check = {
        "@type": f"{ENVOY_TYPES}.http.jwt_authn.v3.JwtAuthentication",
        "providers": {"bench": provider},
        "rules": [{"match": {"prefix": "/"}, "requires": {"provider_name": "bench"}}],
    }
    route = {"match": {"prefix": "/"}, "route": {"cluster": "app"}}
    manager = {
        "@type": f"{ENVOY_TYPES}.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "bench",
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        "http_filters": [
            {"name": "check", "typed_config": check},
            {"name": "router", "typed_config": {"@type": f"{ENVOY_TYPES}.http.router.v3.Router"}},
        ],
    }
    chain = {"filters": [{"name": "http", "typed_config": manager}]}
    servers = [{"lb_endpoints": [{"endpoint": {"address": envoy_address(rig.upstream.port)}}]}]
    resources = {
        "listeners": [{"address": envoy_address(port), "filter_chains": [chain]}],
        "clusters": [{"name": "app", "load_assignment": {"cluster_name": "app", "endpoints": servers}}],
    }
    config = rig.write(f"{port}.json", json.dumps({"static_resources": resources}))
    program = ROOT / "target/proxies/envoy/_bin/envoy"
    return rig.start(PROXY_CORE, port, program, "-c", config, "--concurrency", "1", "--disable-hot-restart")


def envoy_address(port: int) -> object:
    return {"socket_address": {"address": "127.0.0.1", "port_value": port}}
