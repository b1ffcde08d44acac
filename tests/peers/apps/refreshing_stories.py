"""Like stories.py, for clients that refresh at the app, behind a gateway that renews nothing."""

import sys

from stories import OK, REPLACED, REVOKED, Story, command_line, paced, play_all, refresh_in_tabs

EXPIRED = "gateway token_expired"


class RefreshingStory(Story):
    def with_live_token(self, client, action):
        seen = action()
        if seen in ("app 401", EXPIRED) and client.refresh() == OK:
            return action()
        return seen

    def judge_refusals(self, refusals):
        """A token may expire on its way to the app here, as it may with no gateway."""

    def agree(self, what, seen, wanted):
        self.expect(what, seen, gateway=wanted, direct=wanted)


def three_lifetimes(story):
    client = story.log_in("web")
    seen = {story.with_live_token(client, client.reports) for _ in paced(3 * story.ttl)}
    story.agree("at work", sorted(seen), [OK])
    story.agree("tokens of the app's", len(client.held), lambda count: count >= 3)
    story.agree("tokens of the gateway's", client.renewals, 0)
    client.wait_for_expiry()
    story.expect("with an expired token", client.reports(), gateway=EXPIRED, direct="app 401")


def five_tabs(story):
    first = story.log_in("web")
    first.wait_for_expiry()
    tabs, seen = refresh_in_tabs(story, first)
    winner = tabs[seen.index(OK)]
    story.agree("at work", story.with_live_token(winner, winner.me), OK)
    story.agree("the next refresh", winner.refresh(), OK)


def second_phone(story):
    browser, first, second = story.log_in("web"), story.log_in("mobile"), story.log_in("mobile")
    story.expect("the first phone", story.with_live_token(first, first.me), gateway=REPLACED, direct=OK)
    story.expect("the first phone's refresh", first.refresh(), gateway=REPLACED, direct=OK)
    for name, client in [("the browser", browser), ("the second phone", second)]:
        story.next_second()
        story.agree(f"{name}'s refresh", client.refresh(), OK)
        story.agree(name, story.with_live_token(client, client.me), OK)


def logout(story):
    phone, browser = story.log_in("mobile"), story.log_in("web")
    story.next_second()
    story.agree("an early refresh", browser.refresh(), OK)
    story.agree("the logout", story.with_live_token(browser, browser.log_out), OK)
    seen = {browser.with_token(token).reports() for token in browser.held}
    story.expect("every token it held", sorted(seen), gateway=[REVOKED], direct={OK, "app 401"}.issuperset)
    story.expect("refresh", browser.refresh(), gateway=REVOKED, direct="app 401")
    story.next_second()
    story.agree("the phone", story.with_live_token(phone, phone.me), OK)
    again = story.log_in("web")
    story.agree("after a new login", story.with_live_token(again, again.me), OK)


def password_change(story):
    phone, browser = story.log_in("mobile"), story.log_in("web")

    def change(old):
        return story.with_live_token(browser, lambda: browser.change_password(old, "second-password"))

    story.agree("a change with the wrong password", change("wrong"), "app 400")
    story.next_second()
    story.agree("the phone before the change", phone.refresh(), OK)
    story.next_second()
    story.agree("the change", change(story.password), OK)
    story.password, ends_all = "second-password", story.app.password_ends_logins
    in_app = "app 401" if ends_all else OK
    story.expect("the phone", phone.reports(), gateway=REVOKED, direct=lambda seen: seen in (OK, "app 401"))
    story.expect("the phone's refresh", phone.refresh(), gateway=REVOKED, direct=in_app)
    story.expect("the browser's refresh", browser.refresh(), gateway=REVOKED if ends_all else OK, direct=in_app)
    again = story.log_in("mobile")
    story.agree("after a new login", story.with_live_token(again, again.me), OK)


def disabled(story):
    client = story.log_in("web")
    story.update_user(disabled=True)
    client.wait_for_expiry()
    story.agree("refresh", client.refresh(), lambda seen: seen in ("app 401", "app 403"))
    story.expect("with its last token", client.reports(), gateway=EXPIRED, direct="app 401")


if __name__ == "__main__":
    plots = [three_lifetimes, five_tabs, second_phone, logout, password_change, disabled]
    sys.exit(play_all(command_line(__doc__), {plot.__name__: plot for plot in plots}, RefreshingStory))
