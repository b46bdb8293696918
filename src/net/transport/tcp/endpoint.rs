//! What all of one transport's tasks share.

use super::config::TcpConfig;
use super::node_contact::NodeContact;
use super::security::Security;

pub(super) struct Endpoint {
    pub(super) config: TcpConfig,
    pub(super) security: Security,
    pub(super) node: NodeContact,
}
