//! What a member says about itself, borrowed from a packet or packed for keeping.

use std::borrow::Borrow;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::ops::Deref;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Generation, MAX_META_LEN, MAX_NAME_LEN, MAX_ZONE_LEN};

/// A member's name, shared.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeName(Arc<str>);

impl From<&str> for NodeName {
    fn from(name: &str) -> NodeName {
        NodeName(name.into())
    }
}

impl Deref for NodeName {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for NodeName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// Orders the claims about one member. Only that member raises it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Incarnation(pub(crate) u32);

impl Incarnation {
    /// For a member that is known only by name and address, from the peers file. No claim is ever
    /// made at it.
    pub(crate) const UNKNOWN: Incarnation = Incarnation(0);

    /// Where every run of a process starts.
    pub(crate) const FIRST: Incarnation = Incarnation(1);

    /// Saturates: wrapping to zero would make every old claim true again.
    pub(crate) fn next(self) -> Incarnation {
        Incarnation(self.0.saturating_add(1))
    }
}

/// The versions of one protocol that a member understands, and the one it speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct VersionRange {
    pub(crate) min: u8,
    pub(crate) max: u8,
    pub(crate) current: u8,
}

/// The `Vsn` field: six bytes that every implementation sends, and a seventh of ours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Versions {
    pub(crate) protocol: VersionRange,
    pub(crate) delegate: VersionRange,
    /// The version of swimlist's extensions, or zero for a member not known to have them.
    pub(crate) extension: u8,
}

impl Versions {
    /// The extension version that this build speaks.
    pub(crate) const EXTENSION: u8 = 3;

    /// The extension version that any swimlist node has at least.
    pub(crate) const FIRST_EXTENSION: u8 = 1;

    pub(crate) const FIRST_WITH_GENERATIONS: u8 = 3;

    /// Set beside the extension version by a node that has crash detection off. That keeps it off
    /// the ring, where it would take the place of a watcher.
    pub(crate) const NO_WATCHING: u8 = 0x40;

    /// The extension version of a member that is not known to run swimlist.
    pub(crate) const NO_EXTENSION: u8 = 0;

    /// What this build announces, apart from the delegate's versions.
    pub(crate) const LOCAL: Versions = Versions::from_bytes([1, 5, 2, 0, 0, 0, Self::EXTENSION]);

    pub(crate) const fn from_bytes(b: [u8; 7]) -> Versions {
        Versions {
            protocol: VersionRange { min: b[0], max: b[1], current: b[2] },
            delegate: VersionRange { min: b[3], max: b[4], current: b[5] },
            extension: b[6] & !IPV6_FLAG,
        }
    }

    pub(crate) fn to_bytes(self) -> [u8; 7] {
        let (p, d) = (self.protocol, self.delegate);
        [p.min, p.max, p.current, d.min, d.max, d.current, self.extension]
    }

    /// The extension version without its flag.
    pub(crate) fn extension_version(self) -> Option<u8> {
        Some(self.extension & !Versions::NO_WATCHING).filter(|&it| it != Versions::NO_EXTENSION)
    }

    pub(crate) fn answers_tcp_pings(self) -> bool {
        self.protocol.max >= 3
    }

    pub(crate) fn sends_nacks(self) -> bool {
        self.protocol.max >= 4
    }

    pub(crate) fn can_watch(self) -> bool {
        self.has_tree() && self.extension & Versions::NO_WATCHING == 0
    }

    /// Whether it takes part in the broadcast tree.
    pub(crate) fn has_tree(self) -> bool {
        self.extension > Versions::FIRST_EXTENSION
    }

    /// Whether it has a [`Generation`].
    pub(crate) fn supports_generations(self) -> bool {
        self.extension_version() >= Some(Versions::FIRST_WITH_GENERATIONS)
    }

    /// Whether it keeps broadcasts from before its join for a member that exits.
    pub(crate) fn takes_handoffs(self) -> bool {
        self.supports_generations()
    }

    /// Whether it confirms that it has taken on a branch of a tree.
    pub(crate) fn gives_receipts(self) -> bool {
        self.supports_generations()
    }

    /// Whether it reads short pings, and heartbeats in datagrams.
    pub(crate) fn reads_short_forms(self) -> bool {
        self.supports_generations()
    }

    pub(crate) fn reads_checksums(self) -> bool {
        self.protocol.max >= 5
    }
}

/// Turns an IPv4-mapped IPv6 address into plain IPv4.
pub(crate) fn canonical(addr: SocketAddr) -> SocketAddr {
    match addr.ip().to_canonical() {
        ip @ IpAddr::V4(_) => SocketAddr::new(ip, addr.port()),
        IpAddr::V6(_) => addr,
    }
}

/// A member's self-description, borrowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Profile<'a> {
    pub(crate) name: &'a str,
    /// In the form it arrived in, mapped or not: Go compares addresses byte for byte.
    pub(crate) addr: SocketAddr,
    pub(crate) versions: Versions,
    pub(crate) meta: &'a [u8],
    /// Go nodes and older releases have none, and may drop another member's when they relay it.
    pub(crate) generation: Option<Generation>,
    /// Empty for none. It always travels with the generation, so it is known exactly when that is.
    pub(crate) zone: &'a str,
}

impl Profile<'_> {
    /// Whether this could describe a real member. Only such a profile fits a [`Record`].
    pub(crate) fn is_valid(&self) -> bool {
        let ip = self.addr.ip().to_canonical();
        let protocol = self.versions.protocol;
        (1..=MAX_NAME_LEN).contains(&self.name.len())
            && self.meta.len() <= MAX_META_LEN
            && self.zone.len() <= MAX_ZONE_LEN
            && !(ip.is_unspecified() || ip.is_multicast())
            && (1..=protocol.max).contains(&protocol.min)
    }

    /// Whether the two agree on name, address, metadata, and protocol and delegate versions. The
    /// generation, the zone and the extension version are left out, since they can be learned late.
    pub(crate) fn same_public_fields(&self, other: &Profile<'_>) -> bool {
        self.name == other.name
            && canonical(self.addr) == canonical(other.addr)
            && self.meta == other.meta
            && self.versions.protocol == other.versions.protocol
            && self.versions.delegate == other.versions.delegate
    }
}

/// A [`Profile`] packed into one shared allocation, since most of a node's memory is these.
///
/// The layout is: generation (8), zone length (1), versions (7), port (2), name length (1), name, IP
/// address (4 or 16), metadata, zone. Table digests hash the bytes from the versions to the metadata,
/// so their layout is part of the wire extension.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Record(Arc<[u8]>);

/// Set in the last version byte when the IP address takes 16 bytes.
const IPV6_FLAG: u8 = 0x80;
/// The bytes before the versions, and those from there to the name.
const PREFIX_LEN: usize = Generation::LEN + 1;
const HEADER_LEN: usize = 10;

impl Record {
    pub(crate) fn new(profile: Profile<'_>) -> Record {
        debug_assert!(profile.name.len() <= MAX_NAME_LEN);
        let generation = profile.generation.map(Generation::to_bytes).unwrap_or_default();
        let mut bytes = SmallVec::<[u8; 128]>::from_slice(&generation);
        bytes.push(profile.zone.len() as u8);
        bytes.extend_from_slice(&profile.versions.to_bytes());
        bytes.extend_from_slice(&profile.addr.port().to_be_bytes());
        bytes.push(profile.name.len() as u8);
        bytes.extend_from_slice(profile.name.as_bytes());
        match profile.addr.ip() {
            IpAddr::V4(ip) => bytes.extend_from_slice(&ip.octets()),
            IpAddr::V6(ip) => {
                bytes[PREFIX_LEN + 6] |= IPV6_FLAG;
                bytes.extend_from_slice(&ip.octets());
            }
        }
        bytes.extend_from_slice(profile.meta);
        bytes.extend_from_slice(profile.zone.as_bytes());
        Record(bytes.as_slice().into())
    }

    /// A record for a node of which only the name and address are known.
    pub(crate) fn bare(name: &str, addr: SocketAddr) -> Record {
        let versions = Versions { extension: Versions::NO_EXTENSION, ..Versions::LOCAL };
        Record::new(Profile { name, addr, versions, meta: &[], generation: None, zone: "" })
    }

    pub(crate) fn profile(&self) -> Profile<'_> {
        let (addr, meta) = self.addr_and_meta();
        Profile {
            name: self.name(),
            addr,
            versions: self.versions(),
            meta,
            generation: self.generation(),
            zone: self.zone(),
        }
    }

    pub(crate) fn name(&self) -> &str {
        str::from_utf8(self.name_bytes()).expect("packed from a str")
    }

    /// The name without the cost of checking its encoding.
    pub(crate) fn name_bytes(&self) -> &[u8] {
        let bytes: &[u8] = &self.0[PREFIX_LEN..];
        &bytes[HEADER_LEN..][..usize::from(bytes[HEADER_LEN - 1])]
    }

    /// The address to send to.
    pub(crate) fn addr(&self) -> SocketAddr {
        canonical(self.addr_and_meta().0)
    }

    pub(crate) fn versions(&self) -> Versions {
        Versions::from_bytes(*self.0[PREFIX_LEN..].first_chunk().expect("packed with a header"))
    }

    pub(crate) fn generation(&self) -> Option<Generation> {
        Generation::from_bytes(&self.0)
    }

    /// Empty if it has none, or none that we know of.
    pub(crate) fn zone(&self) -> &str {
        match &self.0[self.zone_start()..] {
            [] => "",
            bytes => str::from_utf8(bytes).expect("packed from a str"),
        }
    }

    fn zone_start(&self) -> usize {
        self.0.len() - usize::from(self.0[Generation::LEN])
    }

    /// Whether the two have one name and one address, and are not known to be different runs.
    pub(crate) fn is_same_process(&self, other: &Record) -> bool {
        self.name_bytes() == other.name_bytes()
            && self.addr() == other.addr()
            && !Generation::differ(self.generation(), other.generation())
    }

    /// Whether the member is known to understand swimlist's extensions.
    pub(crate) fn is_extended(&self) -> bool {
        self.versions().extension != Versions::NO_EXTENSION
    }

    /// Drops the generation and the zone if this version has neither.
    pub(crate) fn with_extension(&self, extension: u8) -> Record {
        let profile = self.profile();
        let versions = Versions { extension, ..profile.versions };
        Record::new(match versions.supports_generations() {
            true => Profile { versions, ..profile },
            false => Profile { versions, generation: None, zone: "", ..profile },
        })
    }

    /// Takes the generation and the zone of another record, if a relay has dropped them from this one.
    pub(crate) fn completed_from(&self, other: &Record) -> Record {
        match self.versions().supports_generations() && self.generation().is_none() {
            true => self.with_generation(other.generation(), other.zone()),
            false => self.clone(),
        }
    }

    pub(crate) fn with_generation(&self, generation: Option<Generation>, zone: &str) -> Record {
        Record::new(Profile { generation, zone, ..self.profile() })
    }

    /// The bytes that every release puts in a digest: all but the generation and the zone.
    pub(crate) fn digest_input(&self) -> &[u8] {
        &self.0[PREFIX_LEN..self.zone_start()]
    }

    fn addr_and_meta(&self) -> (SocketAddr, &[u8]) {
        let bytes: &[u8] = self.digest_input();
        let rest = &bytes[HEADER_LEN + self.name_bytes().len()..];
        let split = if bytes[6] & IPV6_FLAG == 0 {
            rest.split_first_chunk::<4>().map(|(ip, meta)| (IpAddr::from(*ip), meta))
        } else {
            rest.split_first_chunk::<16>().map(|(ip, meta)| (IpAddr::from(*ip), meta))
        };
        let (ip, meta) = split.expect("packed with an address");
        (SocketAddr::new(ip, u16::from_be_bytes([bytes[7], bytes[8]])), meta)
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.profile().fmt(f)
    }
}
