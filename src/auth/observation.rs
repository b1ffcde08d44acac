//! Watching the app's own login, refresh and logout endpoints.

pub mod ending;
pub mod issuing;
pub mod message;
pub mod observed;
pub mod refresh_index;
pub mod token_search;
