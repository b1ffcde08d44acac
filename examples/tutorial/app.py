"""The "existing app" of docs/tutorial.md. It signs its own JWTs and knows nothing about the gateway.

    python3 app.py serve
    python3 app.py set-role USER ROLE

It is for learning only: it has one user, whose password is in this file.
"""

import base64
import hmac
import json
import os
import secrets
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

PORT = 3000
TOKEN_SECONDS = 10
PASSWORDS = {"alice": "wonderland"}
PASSWORD_VERSION = 1  # A real app would count up at each change or reset of the password.
DATABASE = Path("roles.json")

Json = dict[str, Any]


def read_roles() -> dict[str, str]:
    return json.loads(DATABASE.read_text()) if DATABASE.exists() else {"alice": "admin"}


def set_role(user: str, role: str) -> None:
    # The rename keeps the server from reading a half-written file.
    draft = DATABASE.with_suffix(".tmp")
    draft.write_text(json.dumps(read_roles() | {user: role}))
    draft.replace(DATABASE)


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def signature_of(text: str) -> str:
    return encode(hmac.digest(os.environ["JWT_SECRET"].encode(), text.encode(), "sha256"))


def issue_token(user: str) -> str:
    now = int(time.time())
    header = {"alg": "HS256", "typ": "JWT"}
    claims = {
        "sub": user,
        "role": read_roles()[user],
        "iat": now,
        "exp": now + TOKEN_SECONDS,
        "jti": secrets.token_hex(8),
    }
    text = ".".join(encode(json.dumps(part).encode()) for part in (header, claims))
    return f"{text}.{signature_of(text)}"


def verify_token(token: str) -> Json | None:
    """Returns the claims of a token that has the right signature and has not expired."""
    text, _, signature = token.rpartition(".")
    if not hmac.compare_digest(signature.encode(), signature_of(text).encode()):
        return None
    claims: Json = json.loads(base64.urlsafe_b64decode(text.split(".")[1] + "=="))
    return claims if time.time() < claims["exp"] else None


class App(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        form = dict(parse_qsl(self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()))
        user, password = form.get("user", ""), form.get("password", "")
        if self.path == "/logout":
            # Like many apps with JWTs, it relies on the client to delete its token.
            self.respond(200, {"message": "goodbye"})
        elif self.path != "/login":
            self.respond(404, {"error": "not found"})
        elif user in PASSWORDS and hmac.compare_digest(password.encode(), PASSWORDS[user].encode()):
            self.respond(200, {"access_token": issue_token(user)})
        else:
            self.respond(401, {"error": "wrong user or password"})

    def do_GET(self) -> None:
        claims = verify_token(self.headers.get("Authorization", "").removeprefix("Bearer "))
        if claims is None:
            self.respond(401, {"error": "invalid or expired token"})
        elif self.path == "/me":
            # This role comes from the database, so it is always current.
            role = read_roles()[claims["sub"]]
            self.respond(200, {"user": claims["sub"], "role": role, "password_version": PASSWORD_VERSION})
        elif self.path != "/admin":
            self.respond(404, {"error": "not found"})
        elif claims["role"] == "admin":
            # This role comes from the token, so it is as old as the token.
            self.respond(200, {"page": "admin"})
        else:
            self.respond(403, {"error": "admins only"})

    def respond(self, status: int, reply: Json) -> None:
        body = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["serve"] if os.environ.get("JWT_SECRET"):
            ThreadingHTTPServer(("127.0.0.1", PORT), App).serve_forever()
        case ["serve"]:
            sys.exit("Set JWT_SECRET to the secret that signs the tokens.")
        case ["set-role", user, role] if user in PASSWORDS:
            set_role(user, role)
        case _:
            sys.exit(__doc__)
