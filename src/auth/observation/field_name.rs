//! What the name of a JSON field, form field, header or cookie says about its value.

use crate::config::TokenFields;

/// Kept in place of the name, which a sender can make as long as the body and repeat for each item of an array.
#[derive(Clone, Copy, Default)]
pub struct FieldName {
    /// `token_fields.access` names it. Without that setting, it has a usual name for an access token.
    pub is_access: bool,
    /// `token_fields.refresh` names it. Without that setting, the same as `suggests_refresh`.
    pub is_refresh: bool,
    /// Its last part is `refresh`, or ends in `refresh_token`.
    pub is_plainly_refresh: bool,
    pub mentions_token: bool,
    pub is_id_token: bool,
    /// Such as `refresh_id`, which names a thing and proves nothing.
    pub is_id: bool,
    pub is_password: bool,
    pub is_grant_type: bool,
    mentions_refresh: bool,
    describes_token: bool,
}

impl FieldName {
    /// The name of the member `part` of this field. `is_called` tells whether that member has a given full name.
    pub fn member(self, part: &str, names: &TokenFields, is_called: impl Fn(&str) -> bool) -> Self {
        let lower = part.to_ascii_lowercase();
        let has = |words: &[&str]| words.iter().any(|word| lower.contains(word));
        let last = lower.rsplit('.').next().unwrap_or_default();
        let plain = last.replace(['_', '-'], "");
        let mut name = Self {
            is_access: ["accesstoken", "access", "token", "authorization"].contains(&plain.as_str()),
            is_refresh: false,
            is_plainly_refresh: plain == "refresh" || plain.ends_with("refreshtoken"),
            mentions_token: has(&["token"]),
            is_id_token: plain == "idtoken",
            is_id: ["id", "uuid", "jti"].contains(&last.rsplit(['_', '-']).next().unwrap_or_default())
                || part.ends_with("Id")
                || part.ends_with("ID"),
            is_password: self.is_password || has(&["pass", "pwd", "secret"]),
            is_grant_type: is_called("grant_type"),
            mentions_refresh: self.mentions_refresh || has(&["refresh"]),
            describes_token: self.describes_token || has(&["expir", "ttl", "url", "uri", "time", "csrf"]),
        };
        name.is_access = names.access.as_deref().map_or(name.is_access, &is_called);
        name.is_refresh = names.refresh.as_deref().map_or(name.suggests_refresh(), &is_called);
        name
    }

    pub fn suggests_refresh(self) -> bool {
        self.is_refresh || (self.mentions_refresh && !self.describes_token)
    }
}
