//! What the gateway asks the store before the app logs anyone in, refreshes a token or changes a password.

use http::request::Parts;

use crate::auth::{Auth, Observed, Place, Refusal, SentRefresh, SentTokens, StrayToken};
use crate::config::Observe;
use crate::proxy::admission::jwt_search::JwtSearch;
use crate::proxy::request_state::RequestState;

/// Refuses a request whose credential is of an ended session, or has that token taken out. Gives its refresh tokens.
pub async fn check_request(call: &Observed, head: &Parts, state: &mut RequestState) -> Result<SentRefresh, Refusal> {
    let auth = state.active.auth.clone();
    let count_refusal = |refusal: &Refusal| {
        if !refusal.is_outage() {
            call.count(&auth.node.metrics, "refused");
        }
    };
    let sent = find_refresh_tokens(&auth, call).await.inspect_err(count_refusal)?;
    for ended in sent.known.iter().filter(|known| known.is_taken_out()) {
        let mut screening = state.screening.take().unwrap_or_default();
        screening.take_out_text(&ended.value.text, &state.incoming(head));
        state.screening = Some(screening);
    }
    Ok(sent)
}

async fn find_refresh_tokens(auth: &Auth, call: &Observed) -> Result<SentRefresh, Refusal> {
    if !call.is_page {
        auth.check_store_can_follow(call).await?;
    }
    auth.store_waiting_events_for(&call.request).await?;
    refuse_ended_access_tokens(auth, call).await?;
    let tokens = SentTokens { auth, request: &call.request };
    let sent = match call.kind {
        Observe::Refresh => tokens.refresh().await?,
        _ => tokens.refresh_in_token_fields().await?,
    };
    let ending = match call.kind {
        Observe::Refresh => sent.sure_ending(),
        _ => sent.issued().filter(|known| known.value.place == Place::Body).find_map(|known| known.ending.as_ref()),
    };
    match ending {
        Some(ending) => Err(ending.clone()),
        None => Ok(sent),
    }
}

/// Many login endpoints also take a token in place of a password. Nothing can be taken out of a body.
async fn refuse_ended_access_tokens(auth: &Auth, call: &Observed) -> Result<(), Refusal> {
    let (mut search, mut texts) = (JwtSearch::default(), Vec::new());
    for field in call.request.fields.iter().filter(|field| field.place == Place::Body) {
        let jwts = search.find(&field.value)?;
        texts.extend((jwts.is_empty() && field.name.is_access).then(|| field.value.clone()));
        texts.extend(jwts);
    }
    // The token of a reset link may be older than a revocation, and must work all the same.
    let takes_links = matches!(call.kind, Observe::LogoutOthers | Observe::LogoutAll);
    for text in texts {
        match auth.judge_stray(&text, true).await? {
            StrayToken::Ended { refusal, is_only_dated } if !(is_only_dated && takes_links) => return Err(refusal),
            _ => {}
        }
    }
    Ok(())
}
