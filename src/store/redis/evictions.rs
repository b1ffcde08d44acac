//! Counts the keys that the primaries have evicted since this node started.

use std::collections::BTreeMap;

use super::topology::Address;

#[derive(Default)]
pub struct Evictions {
    last_seen: BTreeMap<Address, u64>,
    pub total: u64,
}

impl Evictions {
    /// A server's first count is from before our time. A lower one has started again from zero.
    pub fn note(&mut self, address: &Address, count: u64) {
        let before = self.last_seen.insert(address.clone(), count).unwrap_or(count);
        self.total = self.total.saturating_add(count.checked_sub(before).unwrap_or(count));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_total_leaves_out_the_past_and_survives_a_counter_reset() {
        let ([a, b], mut evictions) = (["a:1", "b:1"].map(|text| Address::parse(text).unwrap()), Evictions::default());
        for (server, count, total) in [(&a, 40, 0), (&a, 43, 3), (&b, 9, 3), (&a, 2, 5), (&b, 10, 6), (&a, 2, 6)] {
            evictions.note(server, count);
            assert_eq!(evictions.total, total);
        }
    }
}
