//! Why a token or a key cannot be used.

/// Why a token cannot be accepted. The text never repeats any part of the token.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("the token is not a JWT")]
    NotJwt,
    #[error("the token is malformed: {0}")]
    Malformed(&'static str),
    #[error("the token is compressed (`zip`), which is not supported")]
    Compressed,
    #[error("the token is not signed")]
    Unsigned,
    #[error("the signature does not match")]
    BadSignature,
    #[error("the claims are nested deeper than limits.claim_depth ({0})")]
    TooDeep(u8),
    #[error("the claim `{0}` is missing")]
    Missing(String),
    #[error("the claim `{0}` is not a number of seconds")]
    NotTime(&'static str),
    #[error("the claim `{0}` looks like milliseconds, but token timestamps must be in seconds")]
    Milliseconds(&'static str),
    #[error("the claim `{0}` lies in the future; check the issuer's clock or tokens.leeway")]
    Future(&'static str),
    #[error("the claim `{0}` does not have the configured value")]
    Mismatch(&'static str),
    #[error("{0}")]
    Unacceptable(&'static str),
}

/// Why a key cannot be loaded or used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct KeyError(pub &'static str);
