"""Calls every operation of docs/openapi.yaml, and holds each answer to it.

The arguments are the public and admin origins, the admin token, the issuer's secret, and the webhook's port.
"""

import copy
import http.server
import json
import pathlib
import re
import sys
import threading
import time

import jsonschema
import jwt
import openapi_spec_validator
import requests
import yaml

public, admin, admin_token, secret, webhook_port = sys.argv[1:]
root = pathlib.Path(__file__).parents[2]
document = json.loads(json.dumps(yaml.safe_load((root / "docs/openapi.yaml").read_text())))
openapi_spec_validator.validate(document)
called, messages = set(), []


def closed(schema):
    """A field that the gateway sends must be described, though clients should allow for new ones."""
    if isinstance(schema, dict):
        for value in schema.values():
            closed(value)
        if "properties" in schema:
            schema["additionalProperties"] = False
    return schema


components = closed(copy.deepcopy(document["components"]))


def call(method, path, status, token=admin_token, auth=None, body=None, headers=None, **parts):
    url = (admin if path.startswith("/v1") else public) + path.format(**parts)
    headers = {"Authorization": f"Bearer {token}", **(headers or {})}
    reply = requests.request(method, url, json=body, auth=auth, headers=headers, allow_redirects=False)
    assert reply.status_code == status, (path, reply.text)
    responses = document["paths"][path][method]["responses"]
    is_refusal = status >= 400 and str(status) not in responses
    response = responses["default"] and components["responses"]["Refused"] if is_refusal else responses[str(status)]
    assert bool(reply.content) == ("content" in response), path
    called.add((method, path))
    if "application/json" in response.get("content", {}):
        jsonschema.validate(
            reply.json(), {**response["content"]["application/json"]["schema"], "components": components}
        )
        return reply.json()
    return None


class Webhook(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        messages.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.send_response(204)
        self.end_headers()


threading.Thread(
    target=http.server.HTTPServer(("127.0.0.1", int(webhook_port)), Webhook).serve_forever, daemon=True
).start()


def session(device_type, policy="default"):
    return call("post", "/v1/sessions", 200, body={"subject": "ann", "policy": policy, "device_type": device_type})


web, phone, tablet, dual = session("web"), session("mobile"), session("tablet"), session("web", "dual")
token = call("post", "/auth/renew", 200, web["access_token"])["access_token"]
call("post", "/auth/token", 200, body={"grant_type": "refresh_token", "refresh_token": dual["refresh_token"]})
call("post", "/auth/introspect", 200, auth=("shop", "right"), body={"token": token})
call("post", "/v1/tokens/inspect", 200, body={"token": token})
call("post", "/v1/tokens/inspect", 200, body={"token": "junk"})
call("post", "/auth/step-up/start", 200, token)
call("post", "/auth/step-up/verify", 200, token, body={"code": messages[0]["code"]})
for path in [
    "/auth/sessions",
    "/auth/me",
    "/auth/verify",
    "/auth/client.js",
    "/.well-known/jwks.json",
    "/.well-known/oauth-authorization-server",
]:
    call("get", path, 200, token)
for path in ["/v1/users/{subject}/sessions", "/v1/keys", "/v1/refreshers"]:
    call("get", path, 200, subject="ann")
    call("get", path, 401, "wrong", subject="ann")
call("get", "/auth/sign-in", 302)
call("get", "/auth/callback", 400)
call("get", "/auth/sign-out", 200, "")
call("post", "/auth/sign-out", 200, "")
call("post", "/auth/device/register", 400)
call("post", "/auth/device/refresh", 200, headers={"Sec-Secure-Session-Id": "ended"})
call("post", "/v1/users/{subject}/recheck", 200, subject="ann")
call("get", "/v1/users", 200)
call("put", "/v1/users/{subject}/suspension", 200, subject="eve", body={"for": "1h"})
call("get", "/v1/users/{subject}/sessions", 200, subject="eve")
call("delete", "/v1/users/{subject}/suspension", 200, subject="eve")
call("delete", "/auth/sessions/{id}", 204, token, id=phone["session_id"])
call("delete", "/v1/users/{subject}/sessions/{id}", 204, subject="ann", id=tablet["session_id"])
call("post", "/v1/tokens/revoke", 204, body={"token": dual["access_token"]})
call("post", "/auth/revoke", 200, body={"token": dual["refresh_token"]})
call("post", "/auth/logout", 204, token)
call("post", "/auth/renew", 401, token)
call("post", "/v1/sessions/revoke", 200, body={"all": True})
call("delete", "/v1/users/{subject}/sessions", 200, subject="ann")
call("delete", "/v1/keys/{kid}", 204, kid=call("post", "/v1/keys/rotate", 200)["kid"])
logout = {
    "sub": "ann",
    "aud": "web",
    "iat": int(time.time()),
    "events": {"http://schemas.openid.net/event/backchannel-logout": {}},
}
call("post", "/auth/backchannel-logout", 200, body={"logout_token": jwt.encode(logout, secret)})

described = {
    (method, path)
    for path, item in document["paths"].items()
    for method in item
    if method in ("get", "post", "put", "delete")
}
assert called == described, described ^ called

# The other way round: the routers have no endpoint that the document lacks.
public_routes = re.findall(r'"(/[\w./-]+)" (?:if [\w.]+ )?=> (?:Self|return)', (root / "src/api/public.rs").read_text())
admin_routes = re.findall(r'\("(?:GET|POST|PUT|DELETE)", \["v1"', (root / "src/api/admin.rs").read_text())
assert public_routes and all(path in document["paths"] or f"/auth{path}" in document["paths"] for path in public_routes)
assert len(admin_routes) == sum(path.startswith("/v1") for _, path in described)
