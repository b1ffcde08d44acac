//! The checker must be able to fail, and must blame a fault only for what it explains.

use std::collections::HashSet;

use super::checker::Violations;
use super::history::{Failover, History, Kind, Loss, Operation, Outcome};

/// Each line is a kind, a session, a node, a start, and `ok`, `?` or a reason. An operation takes 10 ms.
fn history(lines: &[(Kind, &str, usize, u32, &str)]) -> History {
    let operations = lines.iter().map(|(kind, session, node, start, outcome)| Operation {
        kind: *kind,
        scheme: "sliding",
        place: "ann web".to_owned(),
        session: (*session).to_owned(),
        node: *node,
        start: f64::from(*start),
        end: f64::from(start + 10),
        outcome: match *outcome {
            "ok" => Outcome::Accepted,
            "?" => Outcome::Unknown,
            reason => Outcome::Refused(reason.to_owned()),
        },
        rotation: None,
    });
    History { operations: operations.collect(), ..History::default() }
}

fn counts(history: &History) -> [usize; 4] {
    let found = history.check().unexplained;
    [found.false_logouts, found.late_acceptances, found.forks, found.device_limits_exceeded]
}

const LOGIN: (Kind, &str, usize, u32, &str) = (Kind::Login, "a", 0, 0, "ok");
const LOGOUT: (Kind, &str, usize, u32, &str) = (Kind::Logout, "a", 0, 100, "ok");

#[test]
fn passes_what_is_allowed() {
    let histories: [&[_]; 4] = [
        &[LOGIN, LOGOUT, (Kind::Probe, "a", 1, 1100, "ok"), (Kind::Probe, "a", 1, 1200, "session_revoked")],
        &[
            LOGIN,
            (Kind::Logout, "a", 0, 100, "?"),
            (Kind::Call, "a", 1, 5000, "ok"),
            (Kind::Call, "a", 1, 6000, "session_revoked"),
        ],
        &[LOGIN, (Kind::Login, "", 1, 100, "?"), (Kind::Call, "a", 1, 200, "session_replaced")],
        &[
            LOGIN,
            (Kind::Login, "b", 1, 5, "ok"),
            (Kind::Call, "a", 1, 5000, "ok"),
            (Kind::Call, "b", 1, 5000, "session_replaced"),
        ],
    ];
    histories.into_iter().for_each(|lines| assert_eq!(counts(&history(lines)), [0; 4], "{lines:?}"));
}

#[test]
fn finds_each_fault() {
    let cases: [(&[_], _); 7] = [
        (&[LOGIN, (Kind::Refresh, "a", 1, 50, "refresh_reused")], [1, 0, 0, 0]),
        (&[LOGIN, (Kind::Call, "a", 1, 50, "session_replaced"), (Kind::Login, "b", 1, 100, "ok")], [1, 0, 0, 0]),
        (&[LOGIN, LOGOUT, (Kind::Probe, "a", 1, 1111, "ok")], [0, 1, 0, 0]),
        (&[LOGIN, LOGOUT, (Kind::Probe, "a", 0, 111, "ok")], [0, 1, 0, 0]),
        (&[LOGIN, (Kind::Login, "b", 0, 100, "ok"), (Kind::Call, "a", 1, 2000, "ok")], [0, 0, 0, 1]),
        (
            &[
                LOGIN,
                (Kind::Login, "b", 1, 5, "ok"),
                (Kind::Call, "a", 2, 5000, "ok"),
                (Kind::Call, "b", 2, 5000, "ok"),
            ],
            [0, 0, 0, 2],
        ),
        (&[(Kind::Count(2), "", 0, 0, "ok")], [0, 0, 0, 1]),
    ];
    cases.into_iter().for_each(|(lines, expected)| assert_eq!(counts(&history(lines)), expected, "{lines:?}"));

    let mut forked = history(&[LOGIN, (Kind::Refresh, "a", 0, 50, "ok"), (Kind::Refresh, "a", 1, 50, "ok")]);
    forked.operations[1].rotation = Some(("0".to_owned(), "1".to_owned()));
    forked.operations[2].rotation = Some(("0".to_owned(), "other".to_owned()));
    assert_eq!(counts(&forked), [0, 0, 1, 0]);
}

#[test]
fn blames_a_failover_only_for_a_write_that_it_really_lost() {
    let mut late = history(&[LOGIN, LOGOUT, (Kind::Probe, "a", 1, 9000, "ok")]);
    let a = || HashSet::from(["a".to_owned()]);
    for (start, logged_out, is_excused) in
        [(50.0, HashSet::new(), true), (50.0, a(), false), (500.0, HashSet::new(), false)]
    {
        late.failovers = vec![Failover { start, end: 3000.0, known: a(), logged_out }];
        let found = late.check();
        assert_eq!(
            (found.unexplained.late_acceptances, found.lost_writes.late_acceptances),
            (usize::from(!is_excused), usize::from(is_excused))
        );
    }
}

type Line = (Kind, &'static str, usize, u32, &'static str);

fn total(found: &Violations) -> usize {
    found.false_logouts + found.late_acceptances + found.forks + found.device_limits_exceeded
}

/// Ann's data is lost at 1,000 ms, and all have noticed by 2,000.
fn with_loss(lines: &[Line], user: &str) -> History {
    let loss =
        Loss { start: 1000.0, end: 1010.0, noticed: 2000.0, users: HashSet::from([user.to_owned()]), took_keys: false };
    History { losses: vec![loss], ..history(lines) }
}

#[test]
fn a_loss_of_data_explains_only_the_logouts_of_the_sessions_that_it_took() {
    let gone = (Kind::Call, "a", 1, 1500, "session_expired");
    let explained = with_loss(&[LOGIN, gone], "ann").check();
    assert_eq!((total(&explained.unexplained), explained.data_loss.false_logouts), (0, 1));
    let cases: [(&[Line], _); 4] = [
        (&[LOGIN, gone], "bob"),
        (&[LOGIN, (Kind::Call, "a", 1, 500, "session_expired")], "ann"),
        (&[LOGIN, (Kind::Refresh, "a", 1, 1500, "refresh_reused")], "ann"),
        (&[(Kind::Login, "a", 0, 1100, "ok"), gone], "ann"),
    ];
    cases.into_iter().for_each(|(lines, user)| assert_eq!(counts(&with_loss(lines, user)), [1, 0, 0, 0], "{lines:?}"));
}

/// As `with_loss`, where every session comes from an issuer's token.
fn adopted_with_loss(lines: &[Line], user: &str) -> History {
    let mut history = with_loss(lines, user);
    history.operations.iter_mut().for_each(|operation| operation.scheme = super::device::ADOPTED);
    history
}

#[test]
fn a_loss_of_data_explains_a_replacement_only_by_an_adoption_that_it_took() {
    let (rival, replaced) =
        ((Kind::Login, "", 0, 995, "session_expired"), (Kind::Call, "a", 1, 990, "session_replaced"));
    let explained = adopted_with_loss(&[LOGIN, rival, replaced], "ann").check();
    assert_eq!((total(&explained.unexplained), explained.data_loss.false_logouts), (0, 2));
    let too_late = (Kind::Login, "", 0, 1020, "session_expired");
    let cases: [(&[Line], _); 5] = [
        (&[LOGIN, replaced], "ann"),
        (&[LOGIN, too_late, (Kind::Call, "a", 1, 1500, "session_replaced")], "ann"),
        (&[LOGIN, rival, replaced], "bob"),
        (&[LOGIN, rival, (Kind::Call, "a", 1, 900, "session_replaced")], "ann"),
        (&[(Kind::Login, "a", 0, 1020, "ok"), rival, (Kind::Call, "a", 1, 1500, "session_replaced")], "ann"),
    ];
    for (lines, user) in cases {
        assert_eq!(counts(&adopted_with_loss(lines, user)), [1, 0, 0, 0], "{lines:?}");
    }
}

#[test]
fn after_a_loss_of_data_an_issuers_token_may_log_out_and_do_nothing_else() {
    let logout = (Kind::Logout, "a", 0, 2020, "ok");
    assert_eq!(counts(&adopted_with_loss(&[LOGIN, logout], "ann")), [0; 4]);
    assert_eq!(counts(&with_loss(&[LOGIN, logout], "ann")), [0, 1, 0, 0]);
    for kind in [Kind::Call, Kind::Refresh, Kind::Probe] {
        assert_eq!(counts(&adopted_with_loss(&[LOGIN, (kind, "a", 0, 2020, "ok")], "ann")), [0, 1, 0, 0]);
    }
}

#[test]
fn a_token_may_turn_invalid_only_if_its_key_was_lost() {
    for (took_keys, logged_in_at, wrong) in [(true, 0, 0), (false, 0, 1), (true, 2100, 1)] {
        let lines = [(Kind::Login, "a", 0, logged_in_at, "ok"), (Kind::Call, "a", 1, 2500, "token_invalid")];
        let mut history = with_loss(&lines, "ann");
        history.losses[0].took_keys = took_keys;
        assert_eq!(counts(&history), [wrong, 0, 0, 0]);
    }
}

#[test]
fn no_ended_or_lost_session_may_pass_after_a_loss_of_data() {
    assert_eq!(counts(&with_loss(&[LOGIN, LOGOUT, (Kind::Probe, "a", 0, 1020, "ok")], "ann")), [0, 1, 0, 0]);
    assert_eq!(counts(&with_loss(&[LOGIN, (Kind::Call, "a", 0, 2020, "ok")], "ann")), [0, 1, 0, 0]);
    let mut twice_lost = with_loss(&[LOGIN, LOGOUT, (Kind::Probe, "a", 0, 2020, "ok")], "ann");
    twice_lost.failovers = vec![Failover { start: 50.0, end: 500.0, ..Failover::default() }];
    assert_eq!(counts(&twice_lost), [0, 1, 0, 0]);
}

#[test]
fn an_issuers_token_may_be_refused_only_for_a_rival_or_around_a_loss() {
    let adoption = |start, reason| (Kind::Login, "", 0, start, reason);
    let cases: [(&[Line], _); 5] = [
        (&[adoption(2900, "session_expired")], 0),
        (&[adoption(3100, "session_expired")], 1),
        (&[adoption(500, "session_expired")], 1),
        (&[LOGIN, adoption(5, "session_replaced")], 0),
        (&[LOGIN, adoption(500, "session_replaced")], 1),
    ];
    for (lines, wrong) in cases {
        assert_eq!(counts(&adopted_with_loss(lines, "bob")), [wrong, 0, 0, 0], "{lines:?}");
    }
    assert_eq!(counts(&with_loss(&[adoption(1500, "session_expired")], "ann")), [1, 0, 0, 0]);
}

#[test]
fn a_session_that_the_app_has_withdrawn_must_end_and_no_sooner() {
    let withdrawal = (Kind::Withdrawal, "a", 0, 100, "ok");
    let in_time = [LOGIN, withdrawal, (Kind::Call, "a", 0, 3000, "ok"), (Kind::Call, "a", 0, 3100, "session_revoked")];
    assert_eq!(counts(&history(&in_time)), [0; 4]);
    assert_eq!(counts(&history(&[LOGIN, withdrawal, (Kind::Call, "a", 0, 4200, "ok")])), [0, 1, 0, 0]);
    assert_eq!(counts(&history(&[LOGIN, (Kind::Call, "a", 0, 50, "session_revoked"), withdrawal])), [1, 0, 0, 0]);
}
