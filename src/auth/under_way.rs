//! Work that must not run twice at once on this node.

use std::collections::HashSet;

use parking_lot::Mutex;

use crate::token::Id;

#[derive(Default)]
pub struct UnderWay(Mutex<HashSet<Id>>);

pub struct Turn<'a> {
    under_way: &'a UnderWay,
    id: Id,
}

impl UnderWay {
    /// `None` while another turn with this id is held.
    pub fn enter(&self, id: Id) -> Option<Turn<'_>> {
        let is_new = self.0.lock().insert(id);
        is_new.then(|| Turn { under_way: self, id })
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.under_way.0.lock().remove(&self.id);
    }
}
