//! Watching the app's own login, refresh and logout endpoints.

pub mod ending;
pub mod field_name;
pub mod issued_refresh;
pub mod issuing;
pub mod json_fields;
pub mod message;
pub mod observed;
pub mod refresh_index;
pub mod secret_shape;
pub mod token_search;
