//! The name of a zone, where it must be copied without an allocation.

use std::fmt;

/// The longest name of a zone, in bytes. Kubernetes has the same limit for a label's value.
pub(crate) const MAX_ZONE_LEN: usize = 63;

/// Empty for none.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ZoneName {
    len: u8,
    bytes: [u8; MAX_ZONE_LEN],
}

impl ZoneName {
    pub(crate) const NONE: ZoneName = ZoneName { len: 0, bytes: [0; MAX_ZONE_LEN] };

    /// A name that is too long counts as none.
    pub(crate) fn new(name: &str) -> ZoneName {
        let mut zone = ZoneName::NONE;
        if let Some(bytes) = zone.bytes.get_mut(..name.len()) {
            bytes.copy_from_slice(name.as_bytes());
            zone.len = name.len() as u8;
        }
        zone
    }

    pub(crate) fn as_str(&self) -> &str {
        str::from_utf8(&self.bytes[..self.len.into()]).expect("copied from a str")
    }
}

impl fmt::Debug for ZoneName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}
