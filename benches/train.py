"""Runs an instrumented gateway through the traffic that `make dist` optimises for. The argument is that binary.

The config, tokens and requests differ from the benchmark's on purpose, so that its figures are not flattered.
"""

import base64
import hmac
import http.client
import json
import pathlib
import sys
import time
from dataclasses import replace

from rig import ADMIN_TOKEN, LOAD_CORE, TLS, Rig, new_rig
from server import Gateway, Server
from traffic import BEARER, Request, h2load, read_tokens, wrk

USERS = 400
APP_SECRET = "the-secret-of-an-app-with-its-own-login"
PHONE = (BEARER, "User-Agent: Shop/4.2 (iPhone; iOS 18.1)", "Accept: application/json", "X-Device-Type: mobile")
SCRIPT = ("Accept: */*", "User-Agent: python-requests/2.32", "Accept-Encoding: gzip", BEARER)
TRACED = (*SCRIPT, "traceparent: 00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-00", "X-Forwarded-For: 192.0.2.7")
PAGE = (
    "User-Agent: Mozilla/5.0 (Macintosh; Intel Mac OS X 10.15; rv:144.0) Gecko/20100101 Firefox/144.0",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
    "Accept-Language: de-CH,de;q=0.7",
    "Cookie: consent=yes; __Host-tokenward={token}; basket=3",
    "Sec-Fetch-Mode: navigate",
    "Sec-Fetch-Site: same-origin",
    "Priority: u=0, i",
)
ORDER = json.dumps({"items": [{"sku": "A-1", "count": 2}] * 8})
# With the kind of token that each one carries.
REQUESTS = [
    ("default", Request(PHONE, "/api/orders/17?expand=lines", "api.shop.test")),
    ("default", Request((*PHONE, "Content-Type: application/json"), "/api/orders", "api.shop.test", ORDER)),
    ("default", Request((*SCRIPT, "Connection: close"), "/catalog/search?q=tea")),
    ("default", Request(TRACED, "/admin/reports")),
    ("default", Request(SCRIPT, "/files/upload", body="0123456789" * 4000)),
    ("default", Request((*SCRIPT, "Origin: https://shop.test"), "/public/prices")),
    ("default", Request(SCRIPT, "/catalog/items/3", http2=True)),
    ("web", Request(PAGE, "/account/profile", "shop.test")),
    ("web", Request(PAGE, "/account/orders", http2=True)),
    ("app", Request(SCRIPT, "/catalog/items/9")),
    ("brief", Request(PHONE, "/catalog/offers")),
]


# Small, large and chunked replies, with the headers that apps send.
SHOP = """default_type application/json; add_header Cache-Control private; add_header Vary Accept;
    location /account/ { add_header Set-Cookie 'basket=4; Path=/'; ssi on; ssi_types *; try_files /profile.json =404; }
    location /catalog/items/ { try_files /items.json =404; }
    location /orders { return 201 '{"id":17}'; }
    location ~ ^/(catalog/(search|offers)|admin|files|public|whoami) { return 200 '{"results":[],"next":null}'; }
    root .;"""


def settings(shop: Server, more: str) -> str:
    app = f"127.0.0.1:{shop.port}"
    return f"""{more}
        cors.origins = ['https://shop.test']
        issuers.app = {{ secret = '{APP_SECRET}', iss = 'shop', adopt = 'default' }}
        policies.web.transport = 'cookie'
        policies.app.scheme = 'dual'
        policies.brief = {{ renew_before = '30m', renew_ratio = 0.999, recheck.url = 'http://{app}/whoami' }}
        upstreams.shop.servers = ['{app}']
        routes = [
            {{ path = '/api', host = 'api.shop.test', upstream = 'shop', strip_prefix = true }},
            {{ path = '/catalog', upstream = 'shop' }},
            {{ path = '/account', upstream = 'shop', claim_headers = {{ X-User-Role = 'role' }} }},
            {{ path = '/admin', upstream = 'shop', claims = {{ role = 'staff' }}, rate_limit.per_user = '100000/1s' }},
            {{ path = '/files', upstream = 'shop', max_body = '1MiB' }},
            {{ path = '/public', upstream = 'shop', auth = 'optional' }},
        ]"""


def post(connection: http.client.HTTPConnection, path: str, body: str, headers: dict[str, str]) -> dict[str, str]:
    connection.request("POST", path, body, headers)
    response = connection.getresponse()
    text = response.read()
    if response.status >= 300:
        raise SystemExit(f"{path} answered {response.status}")
    fields: dict[str, str] = json.loads(text or "{}")
    return fields


def log_in(gateway: Gateway, policy: str) -> list[dict[str, str]]:
    admin, sessions = http.client.HTTPConnection("127.0.0.1", gateway.admin), []
    for number in range(USERS):
        claims = {"role": "staff", "email": f"user{number}@shop.test", "groups": ["buyers", "europe"]}
        body = json.dumps({"subject": f"{policy}{number}", "policy": policy, "device_type": "mobile", "claims": claims})
        sessions.append(post(admin, "/v1/sessions", body, {"Authorization": f"Bearer {ADMIN_TOKEN}"}))
    return sessions


def app_token(number: int) -> str:
    def encoded(data: bytes) -> str:
        return base64.urlsafe_b64encode(data).decode().rstrip("=")

    claims = {"iss": "shop", "sub": f"customer{number}", "iat": int(time.time()), "exp": int(time.time()) + 3600}
    signed = ".".join(encoded(json.dumps(part).encode()) for part in [{"alg": "HS256", "typ": "JWT"}, claims])
    return f"{signed}.{encoded(hmac.digest(APP_SECRET.encode(), signed.encode(), 'sha256'))}"


def refresh_and_log_out(gateway: Gateway) -> None:
    public = http.client.HTTPConnection("127.0.0.1", gateway.port)
    for session in log_in(gateway, "app"):
        for _ in range(3):
            form = f"grant_type=refresh_token&refresh_token={session['refresh_token']}"
            session = post(public, "/auth/token", form, {"Content-Type": "application/x-www-form-urlencoded"})
        post(public, "/auth/logout", "", {"Authorization": f"Bearer {session['access_token']}"})


def train(rig: Rig, algorithm: str, store: str, more: str) -> None:
    shop = rig.nginx(LOAD_CORE, "", SHOP)
    gateway, tls = rig.serve(algorithm, rig.store(store), settings(shop, more)), TLS in more
    tokens = {name: [login["access_token"] for login in log_in(gateway, name)] for name in ["default", "web", "brief"]}
    tokens["app"] = [app_token(number) for number in range(USERS)]
    files = {name: rig.write(f"{name}.tokens", "\n".join(texts)) for name, texts in tokens.items()}
    for kind, request in REQUESTS:
        if tls or not request.http2:
            tool, seconds = (h2load, 1) if request.http2 else (wrk, 2)
            figures = tool(gateway, files[kind], seconds, replace(request, tls=tls))
            if 10 * figures["errors"] > figures["requests"]:
                raise SystemExit(f"the gateway does not serve {request.target}: {figures}")
            gateway.forget_tokens()
    forged = rig.write("forged.tokens", "\n".join(token[:-8] + "A" * 8 for token in read_tokens(files["default"])))
    wrk(gateway, forged, 1, Request(SCRIPT, "/catalog", tls=tls))
    if not tls:
        refresh_and_log_out(gateway)
    # The profile is written at a clean exit.
    gateway.process.terminate()
    gateway.process.wait(timeout=60)


def main() -> None:
    with new_rig(pathlib.Path(sys.argv[1])) as rig:
        rig.write("profile.json", ORDER * 4)
        rig.write("items.json", ORDER * 100)
        tracing = f"tracing = {{ otlp_url = 'http://127.0.0.1:{rig.upstream.port}', sample_ratio = 0.05 }}"
        train(rig, "ES256", "Redis", "")
        train(rig, "HS256", "SQLite", f"{TLS}\nlog.format = 'json'")
        train(rig, "RS256", "SQLite", tracing)
        train(rig, "ES256", "Redis", f"{TLS}\nlog.access = false")


if __name__ == "__main__":
    main()
