//! Whether a request may go on, decided before any upstream sees it.

pub mod caller;
pub mod decision;
pub mod forward_auth;
pub mod head_checks;
mod https_redirect;
pub mod jwt_search;
mod original_request;
pub mod screening;
