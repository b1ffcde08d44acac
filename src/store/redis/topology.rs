//! Which servers are primaries, and which slots each one holds.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

pub const SLOTS: u16 = 16384;

pub type Slots = Vec<RangeInclusive<u16>>;

/// Sorted by address.
pub type Topology = Vec<Primary>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub host: String,
    pub port: u16,
    /// What a cluster node announces beside its IP address.
    pub hostname: Option<String>,
}

impl Address {
    pub fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        Some(Self { host: host.trim_matches(['[', ']']).to_owned(), port: port.parse().ok()?, hostname: None })
    }

    pub fn is_known_as(&self, other: &Self) -> bool {
        self.port == other.port && (self.host == other.host || self.hostname.as_ref() == Some(&other.host))
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Primary {
    pub address: Address,
    pub slots: Slots,
    /// Slots of another primary, some of whose keys are written here already.
    pub importing: Slots,
}

impl Primary {
    pub fn of_everything(address: Address) -> Self {
        Self { address, slots: vec![0..=SLOTS - 1], importing: Vec::new() }
    }

    /// The slots in which it may change a key.
    pub fn written_slots(&self) -> Slots {
        [self.slots.as_slice(), self.importing.as_slice()].concat()
    }
}

pub fn holds(slots: &[RangeInclusive<u16>], slot: u16) -> bool {
    slots.iter().any(|range| range.contains(&slot))
}

/// The Cluster specification: CRC16 of the hash tag, or of the whole key if it has none.
pub fn slot_of(key: &str) -> u16 {
    hash_tag(key).map_or_else(|| slot_of_parts(&[key]), |tag| slot_of_parts(&[tag]))
}

/// The lowest number that, as a hash tag, puts a key into one of these slots.
pub fn tag_in(slots: &[RangeInclusive<u16>]) -> Option<u32> {
    // These numbers reach every slot.
    (0..8 * u32::from(SLOTS)).find(|tag| holds(slots, slot_of(&tag.to_string())))
}

/// The slot of the two joined, for a prefix that has no braces.
pub fn slot_under(prefix: &str, key: &str) -> u16 {
    hash_tag(key).map_or_else(|| slot_of_parts(&[prefix, key]), |tag| slot_of_parts(&[tag]))
}

fn hash_tag(key: &str) -> Option<&str> {
    Some(key.split_once('{')?.1.split_once('}')?.0).filter(|tag| !tag.is_empty())
}

fn slot_of_parts(parts: &[&str]) -> u16 {
    let mut crc = crc16::State::<crc16::XMODEM>::new();
    parts.iter().for_each(|part| crc.update(part.as_bytes()));
    crc.get() % SLOTS
}

/// What one server believes of one primary.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub id: String,
    pub epoch: u64,
    pub primary: Primary,
    /// The cluster node that a primary is handing a slot to.
    pub exporting: Vec<(u16, String)>,
}

/// A line is `<id> <ip:port@bus[,hostname]> <flags> <primary> <ping> <pong> <epoch> <link> <slots>...`.
pub fn parse_nodes(nodes: &str, asked: &Address) -> Vec<Claim> {
    let claims = nodes.lines().filter_map(|line| {
        let fields: Vec<&str> = line.split(' ').collect();
        let has = |flag| fields.get(2).is_some_and(|flags| flags.split(',').any(|one| one == flag));
        let mut names = fields.get(1)?.split(',');
        let mut address = Address::parse(names.next()?.split('@').next()?)?;
        address.hostname = names.next().filter(|name| !name.is_empty() && !name.contains('=')).map(str::to_owned);
        // A node that has met no other does not know its own address.
        if address.host.is_empty() {
            address.host.clone_from(&asked.host);
        }
        let slots = fields.iter().skip(8).filter_map(|range| {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            Some(first.parse().ok()?..=last.parse::<u16>().ok()?.min(SLOTS - 1))
        });
        let exporting = fields.iter().skip(8).filter_map(|field| {
            let (slot, id) = field.strip_prefix('[')?.strip_suffix(']')?.split_once("->-")?;
            Some((slot.parse().ok()?, id.to_owned()))
        });
        let primary = Primary { address, slots: slots.collect(), importing: Vec::new() };
        let gone = primary.slots.is_empty() && (has("fail") || has("noaddr") || has("handshake"));
        let (id, epoch) = ((*fields.first()?).to_owned(), fields.get(6)?.parse().ok()?);
        (has("master") && !gone).then(|| Claim { id, epoch, primary, exporting: exporting.collect() })
    });
    claims.collect()
}

/// Each slot goes to the claim with the newest epoch, and among equals to the first.
pub fn believe_newest<'a>(claims: impl Iterator<Item = &'a Claim>) -> Topology {
    let mut claims: Vec<&Claim> = claims.collect();
    claims.sort_by_key(|claim| std::cmp::Reverse(claim.epoch));
    let mut owners: Vec<Option<&str>> = vec![None; SLOTS.into()];
    let mut primaries = BTreeMap::new();
    for claim in &claims {
        // A primary that is only just receiving keys has no slots, and must be followed too.
        let mut counts = claim.primary.slots.is_empty();
        for slot in claim.primary.slots.iter().cloned().flatten() {
            if let Some(owner @ None) = owners.get_mut(usize::from(slot)) {
                (*owner, counts) = (Some(claim.id.as_str()), true);
            }
        }
        if counts {
            primaries
                .entry(claim.id.as_str())
                .or_insert_with(|| Primary { slots: Vec::new(), ..claim.primary.clone() });
        }
    }
    let mut first = 0;
    for run in owners.chunk_by(|a, b| a == b) {
        let next = first + run.len() as u16;
        if let Some(primary) = run.first().copied().flatten().and_then(|id| primaries.get_mut(id)) {
            primary.slots.push(first..=next - 1);
        }
        first = next;
    }
    for (slot, id) in claims.iter().flat_map(|claim| &claim.exporting) {
        if let Some(primary) = primaries.get_mut(id.as_str()).filter(|primary| !holds(&primary.importing, *slot)) {
            primary.importing.push(*slot..=*slot);
        }
    }
    let mut topology: Topology = primaries.into_values().collect();
    // A server that was replaced at its address may still be listed under its old id.
    topology.sort_by(|a, b| (&a.address, a.slots.is_empty()).cmp(&(&b.address, b.slots.is_empty())));
    topology.dedup_by(|later, kept| {
        let is_same = later.address == kept.address;
        if is_same {
            kept.slots.append(&mut later.slots);
        }
        is_same
    });
    topology
}
