//! Finding JWTs inside the text of a header, a cookie or a URL, however an app would cut them out.

use crate::auth::{JWT_START, Reason, Refusal};

/// No signed token with a subject is shorter.
pub const SHORTEST_JWT: usize = 48;
/// In base64url: those of HMAC, of ECDSA and EdDSA, and of RSA keys with 2048 to 8192 bits.
const SIGNATURE_LENGTHS: [usize; 9] = [43, 64, 86, 128, 176, 342, 512, 683, LONGEST_SIGNATURE];
const LONGEST_SIGNATURE: usize = 1366;
/// A token has two: its header and its payload.
const MAX_STARTS: usize = 256;

/// Quick, since it runs on every request. It also finds the escapes that could spell a JWT's start.
pub fn may_hold_jwt(text: &[u8]) -> bool {
    text.len() >= SHORTEST_JWT
        && memchr::memchr3_iter(b'J', b'%', b'\\', text).any(|at| match text[at] {
            b'J' => text[..=at].ends_with(JWT_START.as_bytes()),
            b'%' => matches!(text.get(at + 1..at + 3), Some(b"65" | b"79" | b"4A" | b"4a")),
            _ => true,
        })
}

/// The search of one request. Each place where a JWT could start may cost a signature check, so they are counted.
#[derive(Default)]
pub struct JwtSearch {
    starts: usize,
}

impl JwtSearch {
    /// Each JWT that `text` may hold. Padding a request must not hide one, so too many are a refusal.
    pub fn find(&mut self, text: &str) -> Result<Vec<String>, Refusal> {
        let mut tokens = Vec::new();
        for (start, _) in text.match_indices(JWT_START) {
            self.starts += 1;
            if self.starts > MAX_STARTS {
                return Err(
                    Reason::InvalidRequest.because("the request has too many tokens; clear this site's cookies")
                );
            }
            let readings = readings_of(&text[start..]);
            self.starts += readings.len().saturating_sub(2);
            tokens.extend(readings);
        }
        Ok(tokens)
    }
}

/// Some decoders pass over stray characters in a signature. So where more text follows one, there are more readings:
/// with that text joined on, and cut to each length that a signature can have.
fn readings_of(text: &str) -> Vec<String> {
    let is_base64 = |character: char| character.is_ascii_alphanumeric() || "-_+/".contains(character);
    let mut parts = text.split('.');
    let (Some(header), Some(payload), Some(rest)) = (parts.next(), parts.next(), parts.next()) else {
        return Vec::new();
    };
    if ![header, payload].iter().all(|part| part.trim_end_matches('=').chars().all(is_base64)) {
        return Vec::new();
    }
    let plain: String = rest.chars().take_while(|character| is_base64(*character)).take(LONGEST_SIGNATURE).collect();
    let joined: String = rest.chars().filter(|character| is_base64(*character)).take(LONGEST_SIGNATURE).collect();
    let cuts = SIGNATURE_LENGTHS.iter().filter(|length| **length > plain.len()).filter_map(|end| joined.get(..*end));
    [plain.as_str()].into_iter().chain(cuts).map(|signature| format!("{header}.{payload}.{signature}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOKEN: &str = "eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiJhbm4ifQ.c2lnbmF0dXJlLW9mLXRoZS10b2tlbi1vZi0zMi1ieXQ";

    #[test]
    fn a_token_is_found_whatever_stands_around_it_or_in_its_signature() {
        let split = TOKEN.replace("LW9m", "LW!!9m");
        for text in [
            TOKEN,
            &format!("Bearer{TOKEN}"),
            &format!("s:{TOKEN}.mac"),
            &format!("{{\"t\":\"{TOKEN}\",\"n\":1}}"),
            &split,
            &format!("{split}=AAAA"),
        ] {
            assert!(
                may_hold_jwt(text.as_bytes()) && JwtSearch::default().find(text).unwrap().contains(&TOKEN.to_owned()),
                "{text}"
            );
        }
        assert!(may_hold_jwt(TOKEN.replace("eyJ", "%65yJ").as_bytes()));
        assert!(!may_hold_jwt(b"Mozilla/5.0 (X11; Linux x86_64) Java/17 theme=dark%20blue; lang=en"));
    }
}
