//! Watching the app's own login, refresh and logout endpoints.
//!
//! A `Message` is read from each request and reply. `sent_tokens` and `issued_tokens` find the tokens in it. What the
//! app has done becomes an `AppEvent`, which `following` hands to `issuing` or `ending`, or keeps in the `backlog`.

pub mod app_event;
pub mod backlog;
pub mod ending;
pub mod field_name;
pub mod field_tokens;
pub mod following;
pub mod issued_refresh;
pub mod issued_tokens;
pub mod issuing;
pub mod json_fields;
pub mod message;
pub mod observed;
pub mod refresh_index;
pub mod refresh_owner;
pub mod rotation;
pub mod secret_shape;
pub mod sent_refresh;
pub mod sent_tokens;
