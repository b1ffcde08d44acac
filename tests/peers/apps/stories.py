"""Plays what users do against one of the apps in this folder, directly or through the gateway.

The stories run at once, each with a user of its own. The script prints what they observed as JSON, and exits with 1
if any of it is not what should happen on that path. An outcome is "ok", "app" with the status that the app refused
with, or "gateway" with the gateway's reason.
"""

import argparse
import copy
import json
import math
import secrets
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import jwt
import requests

PATIENCE = 30
PACE = 0.2  # Seconds between the requests of a user who is at work.
TABS = 5

OK = "ok"
REVOKED = "gateway session_revoked"
REPLACED = "gateway session_replaced"


@dataclass(frozen=True)
class App:
    login: str
    refresh: str
    logout: str
    password: str
    me: str
    reports: str  # For admins. It trusts the token, so only the gateway can close it before the token expires.
    users: str
    user: str
    access_field: str
    refresh_field: str
    subject_claim: str = "sub"
    login_is_form: bool = False
    refresh_is_cookie: bool = False
    refresh_works_once: bool = False
    password_ends_logins: bool = False
    checks_iat: bool = False


APPS = {
    "django": App(
        login="/api/token/",
        refresh="/api/token/refresh/",
        logout="/api/token/blacklist/",
        password="/api/password/",
        me="/api/me/",
        reports="/api/reports/",
        users="/api/users/",
        user="/api/users/{}/",
        access_field="access",
        refresh_field="refresh",
        subject_claim="user_id",
        refresh_works_once=True,
        password_ends_logins=True,
    ),
    "fastapi": App(
        login="/token",
        refresh="/refresh",
        logout="/logout",
        password="/users/me/password",
        me="/users/me",
        reports="/reports",
        users="/users",
        user="/users/{}",
        access_field="access_token",
        refresh_field="refresh_token",
        login_is_form=True,
    ),
    "express": App(
        login="/login",
        refresh="/refresh",
        logout="/logout",
        password="/password",
        me="/me",
        reports="/reports",
        users="/users",
        user="/users/{}",
        access_field="accessToken",
        refresh_field="refreshToken",
        refresh_is_cookie=True,
        password_ends_logins=True,
        checks_iat=True,
    ),
}


def send(method, url, token=None, headers=None, **more):
    headers = (headers or {}) | ({"Authorization": f"Bearer {token}"} if token else {})
    with requests.Session() as session:
        session.trust_env = False
        return session.request(method, url, headers=headers, timeout=PATIENCE, allow_redirects=False, **more)


def outcome(reply):
    if 200 <= reply.status_code < 300:
        return OK
    reason = reply.json().get("reason") if "json" in reply.headers.get("Content-Type", "") else None
    return f"gateway {reason}" if reason else f"app {reply.status_code}"


def claims_of(token):
    return jwt.decode(token, options={"verify_signature": False})


def wait_until(moment):
    """For conditions that are about the time itself."""
    while (left := moment - time.time()) > 0:
        time.sleep(left)


def paced(seconds=PATIENCE):
    """Yields at the pace of a user at work, the last time when `seconds` are over."""
    end = time.time() + seconds
    while time.time() < end:
        yield
        time.sleep(PACE)
    yield


class Client:
    """A browser tab or a phone. All that it knows of the gateway is to take up X-New-Token."""

    def __init__(self, app, origin):
        self.app, self.origin = app, origin
        self.token = self.refresh_token = None
        self.held = ()
        self.renewals = 0

    def log_in(self, username, password, device_type):
        body = {"data" if self.app.login_is_form else "json": {"username": username, "password": password}}
        return self.take(send("POST", self.origin + self.app.login, headers={"X-Device-Type": device_type}, **body))

    def refresh(self):
        return self.take(send("POST", self.origin + self.app.refresh, **self.refresh_credential()))

    def log_out(self):
        return self.call("POST", self.app.logout, **self.refresh_credential())

    def change_password(self, old, new):
        return self.call("POST", self.app.password, json={"old_password": old, "new_password": new})

    def me(self):
        return self.call("GET", self.app.me)

    def reports(self):
        return self.call("GET", self.app.reports)

    def call(self, method, path, **more):
        reply = send(method, self.origin + path, self.token, **more)
        if (token := reply.headers.get("X-New-Token", self.token)) != self.token:
            self.hold(token)
            self.renewals += 1
        return outcome(reply)

    def refresh_credential(self):
        return {"cookies" if self.app.refresh_is_cookie else "json": {self.app.refresh_field: self.refresh_token}}

    def take(self, reply):
        if reply.status_code == 200:
            self.hold(reply.json()[self.app.access_field])
            source = reply.cookies if self.app.refresh_is_cookie else reply.json()
            self.refresh_token = source.get(self.app.refresh_field, self.refresh_token)
        return outcome(reply)

    def hold(self, token):
        self.token, self.held = token, (*self.held, token)

    def with_token(self, token):
        other = copy.copy(self)
        other.token = token
        return other

    def wait_for_expiry(self):
        wait_until(claims_of(self.token)["exp"])


class Story:
    """One user, who starts as an admin, and what was observed of them."""

    def __init__(self, options):
        self.app, self.ttl, self.app_origin = APPS[options.app], options.ttl, options.app_origin
        self.origin, self.is_direct = options.gateway or options.app_origin, not options.gateway
        self.username, self.password = f"user-{secrets.token_hex(6)}", "first-password"
        self.observed, self.faults = {}, []
        self.subject, self.taken_away_at = None, math.inf

    def play(self, plot):
        try:
            user = {"username": self.username, "password": self.password, "role": "admin"}
            self.subject = str(self.as_staff("POST", self.app.users, user)["id"])
            plot(self)
        except Exception:  # noqa: BLE001 - The report has every story, whatever became of one.
            self.faults.append(traceback.format_exc())

    def expect(self, what, seen, *, gateway, direct):
        """`gateway` and `direct` are what should be seen on each path: a value, or a function that judges it."""
        wanted = direct if self.is_direct else gateway
        self.observed[what] = seen
        if not (wanted(seen) if callable(wanted) else seen == wanted):
            self.faults.append(f"{what}: {seen}" + ("" if callable(wanted) else f", and not {wanted}"))

    def as_staff(self, method, path, body):
        """Staff go straight to the app, so the gateway can learn of their changes only by asking."""
        staff = Client(self.app, self.app_origin)
        for _ in paced():
            staff.log_in("staff", "staff-password", "web")
            reply = send(method, self.app_origin + path, staff.token, json=body)
            if reply.status_code != 401:  # On a busy machine the token may have expired by now.
                break
        reply.raise_for_status()
        return reply.json()

    def update_user(self, **fields):
        self.as_staff("PATCH", self.app.user.format(self.username), fields)
        return OK

    def next_second(self):
        """Tokens with no jti are the same token if they are issued in one second, and iat cannot order them."""
        wait_until(math.floor(time.time()) + 1)

    def log_in(self, device_type):
        self.next_second()
        client = Client(self.app, self.origin)
        seen = client.log_in(self.username, self.password, device_type)
        self.expect(f"login on {device_type}", seen, gateway=OK, direct=OK)
        return client

    def with_live_token(self, client, action):
        """With no gateway, a client whose token has expired must refresh it and try again."""
        seen = action()
        if self.is_direct and seen == "app 401" and client.refresh() == OK:
            return action()
        return seen

    def work(self, seconds, *clients):
        """Gives the different outcomes of the clients' requests."""
        calls = [call for client in clients for call in (client.me, client.reports)]
        return sorted({call() for _ in paced(seconds) for call in calls})

    def keep_working(self, who, *clients):
        """For longer than a token lives, which only the gateway makes possible without a refresh."""
        seen = self.work(self.ttl, *clients)
        self.expect(f"{who} at work", seen, gateway=[OK], direct=lambda seen: "app 401" in seen)

    def settle_in(self, client):
        """Through the gateway, works until a successor has just come. Access has the longest to live then."""
        before, seen = client.renewals, set()
        for _ in paced():
            seen.add(self.with_live_token(client, client.reports))
            if self.is_direct or client.renewals > before or seen != {OK}:
                break
        self.expect("at first", sorted(seen), gateway=[OK], direct=[OK])
        self.expect("renewed at first", client.renewals > before, gateway=True, direct=False)

    def take_away(self, action):
        self.taken_away_at = time.time()
        self.expect("the change", action(), gateway=OK, direct=OK)

    def see_access_end(self, client, comes_back, refusal=REVOKED):
        """The client goes on asking for the reports, or else stays away until its token has expired."""
        since = time.time()
        if comes_back:
            client.wait_for_expiry()
            self.expect("on coming back", client.reports(), gateway=refusal, direct="app 401")
        else:
            # Counted to when a request was sent, so that a slow machine adds nothing.
            lasted = 0
            for _ in paced(self.ttl + 1):
                sent_at = time.time()
                if client.reports() == OK:
                    lasted = sent_at - since

            def in_time(seconds):
                return seconds <= self.ttl

            self.expect("seconds of access", round(lasted, 2), gateway=in_time, direct=in_time)
            self.expect("in the end", client.reports(), gateway=refusal, direct="app 401")
        seen = {client.with_token(token).reports() for token in client.held}
        ended = {refusal, "gateway token_superseded"}
        self.expect("every token it held", sorted(seen), gateway=ended.issuperset, direct=["app 401"])

    def judge_refusals(self, refusals):
        """The app's own list also has the gateway's recheck calls, which no client sees."""
        early = [
            f"{refusal['status']} at {refusal['path']}, at exp {refusal['at'] - claims['exp']:+.3f}s"
            for refusal in refusals
            if str((claims := claims_of(refusal["token"]))[self.app.subject_claim]) == self.subject
            and refusal["at"] < self.taken_away_at
        ]
        if self.is_direct:
            self.observed["tokens that the app refused"] = len(early)
        else:
            self.expect("tokens that the app refused", early, gateway=[], direct=None)


def three_lifetimes(story):
    client = story.log_in("web")
    seen = story.work(3 * story.ttl, client)
    story.expect("at work", seen, gateway=[OK], direct=lambda seen: "app 401" in seen)
    story.expect("renewals", client.renewals, gateway=lambda count: count >= 2, direct=0)
    story.expect("refresh", client.refresh(), gateway=OK, direct=OK)
    story.expect("after the refresh", story.with_live_token(client, client.me), gateway=OK, direct=OK)


def pause(story):
    """Nothing is taken away, so this shows that the other stories' expired tokens are refused for a reason."""
    client = story.log_in("web")
    for times in ["once", "twice"]:
        client.wait_for_expiry()
        story.expect(f"back with an expired token {times}", client.reports(), gateway=OK, direct="app 401")


def refresh_in_tabs(story, first):
    """Gives the tabs, and what each of them saw."""
    tabs, start = [copy.copy(first) for _ in range(TABS)], threading.Barrier(TABS)

    def refresh(tab):
        start.wait(PATIENCE)
        return tab.refresh()

    with ThreadPoolExecutor(TABS) as pool:
        seen = list(pool.map(refresh, tabs))
    unaided = ["app 401"] * (TABS - 1) + [OK] if story.app.refresh_works_once else [OK] * TABS
    story.expect("refreshes", sorted(seen), gateway=[OK] * TABS, direct=unaided)
    return tabs, seen


def five_tabs(story):
    first = story.log_in("web")
    story.settle_in(first)
    tabs, seen = refresh_in_tabs(story, first)
    story.keep_working("the tabs", *tabs)
    story.expect("the next refresh", tabs[seen.index(OK)].refresh(), gateway=OK, direct=OK)


def second_phone(story):
    browser, first = story.log_in("web"), story.log_in("mobile")
    story.next_second()
    story.expect("the first phone's early refresh", first.refresh(), gateway=OK, direct=OK)
    second = story.log_in("mobile")
    story.expect("the first phone", story.with_live_token(first, first.me), gateway=REPLACED, direct=OK)
    story.expect("the first phone's refresh", first.refresh(), gateway=REPLACED, direct=OK)
    story.keep_working("the browser and the second phone", browser, second)
    for name, client in [("the browser", browser), ("the second phone", second)]:
        story.next_second()
        story.expect(f"{name}'s refresh", client.refresh(), gateway=OK, direct=OK)


def logout(story, comes_back):
    phone, browser = story.log_in("mobile"), story.log_in("web")
    story.settle_in(browser)
    story.take_away(lambda: story.with_live_token(browser, browser.log_out))
    story.see_access_end(browser, comes_back)
    story.expect("refresh", browser.refresh(), gateway=REVOKED, direct="app 401")
    story.expect("the phone", story.with_live_token(phone, phone.me), gateway=OK, direct=OK)
    again = story.log_in("web")
    story.expect("after a new login", story.with_live_token(again, again.me), gateway=OK, direct=OK)


def password_change(story, comes_back):
    phone, browser = story.log_in("mobile"), story.log_in("web")

    def change(old):
        return story.with_live_token(browser, lambda: browser.change_password(old, "second-password"))

    story.expect("a change with the wrong password", change("wrong"), gateway="app 400", direct="app 400")
    story.settle_in(phone)
    story.take_away(lambda: change(story.password))
    story.password = "second-password"
    story.see_access_end(phone, comes_back)
    ends_all = story.app.password_ends_logins
    story.expect("the phone's refresh", phone.refresh(), gateway=REVOKED, direct="app 401" if ends_all else OK)
    browser.wait_for_expiry()
    story.expect("the browser", browser.reports(), gateway=REVOKED if ends_all else OK, direct="app 401")
    again = story.log_in("mobile")
    story.expect("after a new login", story.with_live_token(again, again.me), gateway=OK, direct=OK)


def password_reset(story, comes_back):
    """Staff set the password, on no route that the gateway watches. Only the app's check of iat tells."""
    client = story.log_in("web")
    story.settle_in(client)
    story.next_second()  # The app's check lets a token of the same second pass.
    story.take_away(lambda: story.update_user(password="second-password"))
    story.see_access_end(client, comes_back)
    story.expect("refresh", client.refresh(), gateway=REVOKED, direct="app 401")


def lost_role(story, comes_back):
    client = story.log_in("web")
    story.settle_in(client)
    story.take_away(lambda: story.update_user(role="user"))
    story.see_access_end(client, comes_back, refusal="app 403")
    story.expect("still logged in", story.with_live_token(client, client.me), gateway=OK, direct=OK)


def disabled(story, comes_back):
    client = story.log_in("web")
    story.settle_in(client)
    story.take_away(lambda: story.update_user(disabled=True))
    story.see_access_end(client, comes_back)
    story.expect("refresh", client.refresh(), gateway=REVOKED, direct=lambda seen: seen in ("app 401", "app 403"))


def command_line(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("app", choices=APPS)
    parser.add_argument("app_origin")
    parser.add_argument(
        "--ttl", type=int, required=True, help="the seconds that the app's and the gateway's tokens live"
    )
    parser.add_argument("--gateway", help="the origin of a gateway in front of the app")
    return parser.parse_args()


def present_and_away(*plots):
    """Each plot twice: the user goes on working, or comes back with an expired token."""
    present = {plot.__name__: partial(plot, comes_back=False) for plot in plots}
    return present | {f"{plot.__name__}_while_away": partial(plot, comes_back=True) for plot in plots}


def play_all(options, plots, story_class=Story):
    stories = {name: story_class(options) for name in plots}
    with ThreadPoolExecutor(len(plots)) as pool:
        list(pool.map(Story.play, stories.values(), plots.values()))

    refusals = send("GET", f"{options.app_origin}/refusals").json()
    for story in stories.values():
        story.judge_refusals(refusals)
    faults = [f"{name}: {fault}" for name, story in stories.items() for fault in story.faults]
    print(
        json.dumps({"stories": {name: story.observed for name, story in stories.items()}, "faults": faults}, indent=2)
    )
    return 1 if faults else 0


def main():
    options = command_line(__doc__)
    plots = {plot.__name__: plot for plot in [three_lifetimes, pause, five_tabs, second_phone]}
    endings = [logout, password_change, lost_role, disabled] + [password_reset] * APPS[options.app].checks_iat
    return play_all(options, plots | present_and_away(*endings))


if __name__ == "__main__":
    sys.exit(main())
