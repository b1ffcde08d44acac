//! A config that is wrong, or that would mean something other than what it seems to say.

use crate::harness::*;

const ROUTE: &str = "[upstreams.app]\nservers = ['127.0.0.1:1']\n[[routes]]\npath = '/'\nupstream = 'app'\n";

async fn check(site: &Site, text: &str) -> Output {
    site.write("gateway.toml", text);
    site.run(&["check"]).await
}

#[tokio::test]
async fn a_placeholder_is_never_a_secret() {
    let site = Site::new().await;
    let long = "A_NAME_THAT_IS_LONG_ENOUGH_TO_BE_A_KEY";
    let placeholders = [
        "${NAME:a-default}",
        "${jwt.secret}",
        "x-${NAME}",
        "{{ .Values.NAME }}",
        "$NAME",
        "%NAME%",
        "<NAME>",
        "$(NAME)",
        "%env(NAME)%",
        "{ env = NAME }",
        "process.env.NAME",
    ];
    for placeholder in placeholders.map(|text| text.replace("NAME", long)) {
        for setting in ["issuers.app.secret", "admin.token", "clients.web.secret"] {
            let said = check(&site, &format!("{setting} = '{placeholder}'\n{ROUTE}")).await.failed().saying("{ env = ");
            assert!(!said.text.contains(long));
        }
    }
    site.write("secret", format!("${{{long}}}"));
    check(&site, &format!("issuers.app.secret.file = 'secret'\n{ROUTE}")).await.failed().saying("placeholder");
    check(&site, &format!("issuers.app.secret = '$k2(^7%x${{=r+w)9#{{b@d!c&e*f0_-8zq%41'\n{ROUTE}")).await.ok();
}

#[tokio::test]
async fn a_route_that_would_guard_nothing_is_refused_and_a_doubtful_value_draws_a_warning() {
    let site = Site::new().await;
    let routes = [
        ("path = '/users/:id'", "parameter"),
        ("path = '/users/<id>'", "parameter"),
        ("path = '/admin '", "ends with a space"),
        ("path = '/admin'\nmethods = '*'", "every method"),
    ];
    for (route, cause) in routes {
        check(&site, &format!("{ROUTE}[[routes]]\nupstream = 'app'\n{route}")).await.failed().saying(cause);
    }
    let doubts = [
        ("iss = '${ISSUER}'", "placeholder"),
        ("audience = 'a,b'", "as a list"),
        ("audience = '*'", "no wildcard"),
        ("iss = 'ｓhop'", "full-width"),
    ];
    for (line, cause) in doubts {
        check(&site, &format!("{ROUTE}[issuers.app]\nsecret = '{SECRET}'\n{line}")).await.ok().saying(cause);
    }
    let plain = check(&site, &format!("{ROUTE}[[routes]]\nupstream = 'app'\npath = '/v1/books:search'")).await.ok();
    assert!(!plain.text.contains("warning"), "{}", plain.text);
}

#[tokio::test]
async fn every_fault_is_reported_at_once_and_none_is_invented() {
    let site = Site::new().await;
    let text = "[tokens]\nleeway = 5\nmax_aeg = '1d'\n[issuers.app]\nsecret = 'short'\nadopt = 'default'\n\
        [upstreams.app]\nservres = ['127.0.0.1:1']\n\
        [[routes]]\npath = '/login'\nupstream = 'app'\nauth = 'none'\nobserve = 'login'\n\
        [[routes]]\npath = 'api'\nupstream = 'ap'\n[[routes]]\npath = '/b'\nupstream = 'app'\nauth = 'nome'\n";
    let said = check(&site, text).await.failed().text;
    let lines: Vec<&str> =
        said.lines().filter_map(|line| line.strip_prefix("error: gateway.toml:")?.split(':').next()).collect();
    assert_eq!(lines, ["2", "3", "5", "8", "15", "16", "20"], "{said}");
}

#[tokio::test]
async fn what_came_along_from_a_web_page_is_named() {
    let site = Site::new().await;
    let text = format!("```toml\n{ROUTE}auth\u{a0}= 'none'\nｎａｍｅ = 'a'\n```\n");
    let said = check(&site, &text).await.failed().saying(":1: this is a Markdown code fence");
    said.saying(":7: this has a non-breaking space (U+00A0)").saying(":8: this has a full-width letter");
}
