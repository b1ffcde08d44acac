//! The settings of a policy that say which types of device there are, and how many sessions each may have.

use std::collections::BTreeMap;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

/// The type of every device whose type is not listed, or not known.
pub const OTHER_DEVICE: &str = "other";

/// `sessions_per_device_type`.
#[derive(Clone, Debug)]
pub struct DeviceLimits {
    usual: usize,
    pub(super) by_type: BTreeMap<String, usize>,
}

impl DeviceLimits {
    pub fn of(&self, device_type: &str) -> usize {
        self.by_type.get(device_type).copied().unwrap_or(self.usual)
    }

    pub(super) fn lowest(&self) -> usize {
        self.by_type.values().copied().fold(self.usual, usize::min)
    }
}

impl Default for DeviceLimits {
    fn default() -> Self {
        Self { usual: 1, by_type: BTreeMap::new() }
    }
}

impl<'de> Deserialize<'de> for DeviceLimits {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let limit = |value: &Value| match value.as_u64().and_then(|number| usize::try_from(number).ok()) {
            Some(number) => Ok(number),
            None if value == "unlimited" => Ok(usize::MAX),
            None => Err(D::Error::custom(
                "this is not a number of sessions\n\
                 write a whole number, \"unlimited\", or a table such as { web = \"unlimited\", mobile = 1 }",
            )),
        };
        let mut limits = Self::default();
        match Value::deserialize(input)? {
            Value::Object(table) => {
                for (device_type, value) in table {
                    limits.by_type.insert(device_type, limit(&value)?);
                }
            }
            value => limits.usual = limit(&value)?,
        }
        Ok(limits)
    }
}

/// Tells phones, tablets and desktop browsers apart by the words that their makers put in `User-Agent`.
pub fn detect_device_type(user_agent: &str) -> Option<&'static str> {
    let has = |word: &str| user_agent.contains(word);
    // Android browsers say "Mobile" on a phone, and leave it out on a tablet.
    let is_android_tablet = has("Mozilla/") && has("Android") && !has("Mobi");
    if has("iPad") || has("Tablet;") || is_android_tablet {
        Some("tablet")
    } else if ["Mobi", "iPhone", "Android", "okhttp/", "CFNetwork/", "Dart/"].into_iter().any(has) {
        Some("mobile")
    } else if has("Mozilla/") {
        Some("web")
    } else {
        None
    }
}
