"""Like stories.py, for an app that has no refresh endpoint, behind a gateway that renews its tokens."""

import sys

from stories import OK, REPLACED, REVOKED, command_line, pause, play_all, present_and_away


def three_lifetimes(story):
    client = story.log_in("web")
    seen = story.work(3 * story.ttl, client)
    story.expect("at work", seen, gateway=[OK], direct=lambda seen: "app 401" in seen)
    story.expect("renewals", client.renewals, gateway=lambda count: count >= 2, direct=0)


def second_phone(story):
    browser, first, second = story.log_in("web"), story.log_in("mobile"), story.log_in("mobile")
    story.expect("the first phone", first.me(), gateway=REPLACED, direct=lambda seen: seen in (OK, "app 401"))
    story.keep_working("the browser and the second phone", browser, second)


def see_change_end_access(story, comes_back, change, refusal=REVOKED):
    client = story.log_in("web")
    story.settle_in(client)
    story.take_away(lambda: change(client))
    story.see_access_end(client, comes_back, refusal)


def logout(story, comes_back):
    see_change_end_access(story, comes_back, lambda client: client.log_out())


def password_change(story, comes_back):
    see_change_end_access(story, comes_back, lambda client: client.change_password(story.password, "second-password"))


def password_reset(story, comes_back):
    """On no route that the gateway watches, and the app goes on accepting the old tokens."""
    see_change_end_access(story, comes_back, lambda _: story.update_user(password="second-password"))


def lost_role(story, comes_back):
    see_change_end_access(story, comes_back, lambda _: story.update_user(role="user"), refusal="app 403")


def disabled(story, comes_back):
    see_change_end_access(story, comes_back, lambda _: story.update_user(disabled=True))


if __name__ == "__main__":
    plots = {plot.__name__: plot for plot in [three_lifetimes, pause, second_phone]}
    endings = present_and_away(logout, password_change, password_reset, lost_role, disabled)
    sys.exit(play_all(command_line(__doc__), plots | endings))
