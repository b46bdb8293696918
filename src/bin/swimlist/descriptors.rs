//! The process's supply of file descriptors, which the node and the control API share.

use tokio::net::TcpListener;

/// Takes all that the system allows. The usual soft limit of 1,024 exists only for `select`.
#[cfg(unix)]
pub(crate) fn raise_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _may_be_over_the_kernels_own =
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// Whether three quarters of the limit are in use. A copy of a socket gets the lowest number that is
/// free, which shows that.
#[cfg(unix)]
pub(crate) fn are_short(socket: &TcpListener) -> bool {
    use std::os::fd::{AsFd, AsRawFd};

    use rustix::process::{Resource, getrlimit};

    let limit: u64 = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    !socket.as_fd().try_clone_to_owned().is_ok_and(|copy| (copy.as_raw_fd() as u64) < limit / 4 * 3)
}

#[cfg(not(unix))]
pub(crate) fn raise_limit() {}

#[cfg(not(unix))]
pub(crate) fn are_short(_: &TcpListener) -> bool {
    false
}
