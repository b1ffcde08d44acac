//! What calls are routed by: the topology, and a link to each primary that can be reached.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use super::link::NodeLink;
use super::topology::{Address, Primary, Topology, holds, slot_of};
use crate::store::error::StoreError;

#[derive(Default)]
pub struct Routes {
    pub topology: Topology,
    /// A primary that is being dialled for the first time has no entry.
    pub links: BTreeMap<Address, Result<NodeLink, StoreError>>,
    /// Why there is no topology.
    pub failure: Option<StoreError>,
}

impl Routes {
    pub fn for_key(&self, key: &str) -> Result<NodeLink, StoreError> {
        self.link(match self.topology.as_slice() {
            [only] => Some(only),
            all => {
                let slot = slot_of(key);
                all.iter().find(|primary| holds(&primary.slots, slot))
            }
        })
    }

    pub fn nth(&self, primary: usize) -> Result<NodeLink, StoreError> {
        self.link(self.topology.get(primary))
    }

    pub fn at(&self, address: &Address) -> Result<NodeLink, StoreError> {
        self.link(self.topology.iter().find(|primary| primary.address.is_known_as(address)))
    }

    pub fn is_complete(&self) -> bool {
        self.links.values().flatten().count() == self.topology.len()
    }

    pub fn may_have_older_nodes(&self) -> bool {
        let mut links = self.links.values().flatten().peekable();
        links.peek().is_none() || links.any(|link| link.may_have_older_nodes.load(Ordering::Relaxed))
    }

    fn link(&self, primary: Option<&Primary>) -> Result<NodeLink, StoreError> {
        let link = primary.and_then(|primary| self.links.get(&primary.address)).cloned();
        link.unwrap_or_else(|| Err(self.failure.clone().unwrap_or_else(StoreError::unconnected)))
    }
}
