//! Browser sign-in at an OpenID provider: the code flow, the provider's tokens, and signing out.

pub mod callback;
pub mod flow;
pub mod id_token;
pub mod provider_refresh;
pub mod provider_tokens;
pub mod sign_out;
pub mod user_claims;
