//! Keeps tokens out of the access log.

use std::borrow::Cow;

const MAX_LOGGED: usize = 512;

/// Some applications put a token in the path, as in a reset link.
pub fn path_for_log(path: &str) -> Cow<'_, str> {
    let is_token = |text: &str| text.contains("eyJ") || text.contains("twr1.");
    if is_token(path) {
        let segments: Vec<_> =
            path.split('/').map(|segment| if is_token(segment) { "<token>" } else { segment }).collect();
        return Cow::Owned(path_for_log(&segments.join("/")).into_owned());
    }
    Cow::Borrowed(&path[..path.floor_char_boundary(MAX_LOGGED)])
}
