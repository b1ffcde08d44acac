//! Questions about JSON text that need no parse.

/// Each byte, with whether it is outside every string.
fn with_position(json: &[u8]) -> impl Iterator<Item = (u8, bool)> {
    let mut in_string = false;
    let mut is_escaped = false;
    json.iter().map(move |byte| {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' if in_string => is_escaped = true,
            b'"' => in_string = !in_string,
            _ => {}
        }
        (*byte, !in_string)
    })
}

pub fn nesting_depth(json: &[u8]) -> usize {
    let mut depth = 0usize;
    let mut deepest = 0;
    for (byte, is_outside) in with_position(json) {
        match byte {
            b'{' | b'[' if is_outside => depth += 1,
            b'}' | b']' if is_outside => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

pub fn without_spacing(json: &str) -> Vec<u8> {
    let kept = with_position(json.as_bytes()).filter(|(byte, is_outside)| !(*is_outside && byte.is_ascii_whitespace()));
    kept.map(|(byte, _)| byte).collect()
}
