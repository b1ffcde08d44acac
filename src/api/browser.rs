//! What a person's browser gets: the way to the provider and back, pages in place of JSON, and device-bound cookies.

pub mod browser_cookie;
pub mod callback;
pub mod device;
pub mod navigation;
pub mod page;
pub mod sign_in;
pub mod sign_out;
pub mod target;
