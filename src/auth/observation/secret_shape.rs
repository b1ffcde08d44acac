//! Telling a random value from text that anyone could know, such as a placeholder, a date or a path.

/// No unguessable token is shorter.
pub const MIN_TOKEN_LENGTH: usize = 16;

const LONGEST_WORD: usize = 15;
/// A time in milliseconds has 13 digits.
const LONGEST_NUMBER: usize = 13;
/// As in `v2` or `21T10`.
const LONGEST_ABBREVIATION: usize = 5;
/// A filler such as the nil UUID has fewer different ones.
const FEWEST_CHARACTERS: u32 = 5;

pub fn could_be_secret(text: &str) -> bool {
    let used = text.bytes().filter(u8::is_ascii_alphanumeric).fold(0u128, |used, byte| used | 1 << byte);
    if text.len() < MIN_TOKEN_LENGTH || text.contains(char::is_whitespace) || used.count_ones() < FEWEST_CHARACTERS {
        return false;
    }
    let digits = text.bytes().filter(|byte| *byte != b'-');
    let is_uuid = digits.clone().count() >= 32 && digits.clone().all(|byte| byte.is_ascii_hexdigit());
    is_uuid || !text.split(|character: char| !character.is_ascii_alphanumeric()).all(is_plain)
}

fn is_plain(run: &str) -> bool {
    // A time may end in its zone.
    let run = run.strip_suffix('Z').unwrap_or(run);
    let letters = run.trim_end_matches(|character: char| character.is_ascii_digit());
    if letters.is_empty() {
        return run.len() <= LONGEST_NUMBER;
    }
    run.len() <= LONGEST_ABBREVIATION || (run.len() - letters.len() <= 2 && are_words(letters))
}

/// One word in capitals, or any number of them in camel case.
fn are_words(letters: &str) -> bool {
    if letters.bytes().all(|byte| byte.is_ascii_uppercase()) {
        return letters.len() <= LONGEST_WORD;
    }
    let is_word =
        |word: &str| (1..=LONGEST_WORD).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_lowercase());
    let is_capital = |character: char| character.is_ascii_uppercase();
    letters.strip_prefix(is_capital).unwrap_or(letters).split(is_capital).all(is_word)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::token::{base64url, sha256};

    #[test]
    fn words_dates_and_paths_are_no_secrets() {
        for text in [
            "stored-in-httponly-cookie",
            "storedInHttpOnlyCookie",
            "NOT_SUPPORTED_BY_THIS_SERVER",
            "2026-03-21T10:00:00.123456Z",
            "https://app.example.com/api/v2/oauth2/refresh",
            "ann.smith@example.com",
            "[object Object] [object Object]",
            "********************************",
            "a1b2c3d4e5f6",
            "00000000-0000-4000-8000-000000000000",
            "xxxxxxxxxxxxxxxxxxxxxxxx",
        ] {
            assert!(!could_be_secret(text), "{text}");
        }
    }

    #[test]
    fn random_values_in_the_usual_alphabets_could_be_secrets() {
        for seed in 0..20_000u32 {
            let bytes = sha256(&seed.to_be_bytes());
            let hex = hex::encode(&bytes[..16]);
            let uuid = format!("{}-{}-{}-{}-{}", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]);
            let letters: String = bytes.iter().map(|byte| char::from(b'a' + byte % 26)).collect();
            for text in [hex, uuid, letters, base64url(bytes)] {
                assert!(could_be_secret(&text), "{text}");
            }
        }
    }
}
