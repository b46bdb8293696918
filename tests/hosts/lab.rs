//! Hosts made of network namespaces, on a bridge in a namespace of its own.
//!
//! Nothing is added to the machine's own network, and no namespace has a route to it.

use std::ffi::OsStr;
use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::support::process::run;

/// Dropping it deletes the namespaces, and with them every link and rule.
pub(crate) struct Lab {
    bridge: Namespace,
    hosts: Vec<Namespace>,
}

impl Lab {
    pub(crate) fn new() -> Lab {
        let bridge = Namespace::new();
        bridge.ip("link add switch up type bridge");
        Lab { bridge, hosts: Vec::new() }
    }

    /// Connects a new host, and gives its number.
    pub(crate) fn add_host(&mut self) -> usize {
        let (host, namespace) = (self.hosts.len(), Namespace::new());
        let link = format!("port{host} up master switch type veth peer name eth0");
        self.bridge.ip(&format!("link add {link} netns {}", namespace.0));
        namespace.ip(&format!("address add {}/24 dev eth0", Lab::ip(host)));
        namespace.ip("link set lo up");
        self.hosts.push(namespace);
        self.set_link(host, "up");
        host
    }

    pub(crate) fn ip(host: usize) -> Ipv4Addr {
        Ipv4Addr::new(10, 77, 0, u8::try_from(host + 1).unwrap())
    }

    /// A command that runs `program` on a host.
    pub(crate) fn command(&self, host: usize, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.hosts[host].0]).arg(program);
        command
    }

    /// Runs `task` on a host, on a thread and a runtime of its own.
    pub(crate) fn spawn(&self, host: usize, task: impl Future<Output = ()> + Send + 'static) {
        let namespace = File::open(format!("/run/netns/{}", self.hosts[host].0)).unwrap();
        std::thread::spawn(move || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .unwrap()
                .block_on(task);
        });
    }

    /// Runs `ip` with these arguments on a host.
    pub(crate) fn run_ip(&self, host: usize, arguments: &str) {
        self.hosts[host].ip(arguments);
    }

    /// Takes a host's interface `up` or `down`.
    pub(crate) fn set_link(&self, host: usize, state: &str) {
        self.hosts[host].ip(&format!("link set eth0 {state}"));
    }

    /// Makes a host silently drop what arrives and matches an nftables expression.
    pub(crate) fn drop_incoming(&self, host: usize, expression: &str) {
        self.filter_incoming(host, &format!("{expression} counter drop"));
    }

    /// Makes a host answer what matches with a TCP reset or an ICMP error.
    pub(crate) fn reject_incoming(&self, host: usize, expression: &str) {
        let reset = format!("{expression} meta l4proto tcp reject with tcp reset");
        self.filter_incoming(host, &format!("{expression} counter; {reset}; {expression} reject"));
    }

    fn filter_incoming(&self, host: usize, rules: &str) {
        let chain = format!("type filter hook input priority 0; {rules};");
        run(self
            .command(host, "nft")
            .arg(format!("table ip faults {{ chain input {{ {chain} }}; }}")));
    }

    /// Ends a host's filtering, and checks that there was something to filter.
    pub(crate) fn mend(&self, host: usize) {
        let rules = run(self.command(host, "nft").arg("list table ip faults"));
        assert!(!rules.contains("packets 0 "), "the fault on host {host} had no effect");
        run(self.command(host, "nft").arg("delete table ip faults"));
    }
}

/// The nftables expression for traffic from any of `hosts`.
pub(crate) fn from(hosts: impl IntoIterator<Item = usize>) -> String {
    let addresses: Vec<String> = hosts.into_iter().map(|host| Lab::ip(host).to_string()).collect();
    format!("ip saddr {{ {} }}", addresses.join(", "))
}

struct Namespace(String);

impl Namespace {
    fn new() -> Namespace {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let number = COUNT.fetch_add(1, Ordering::Relaxed);
        let name = format!("swimlist-{}-{number}", std::process::id());
        run(Command::new("ip").args(["netns", "add", &name]));
        Namespace(name)
    }

    fn ip(&self, arguments: &str) {
        run(Command::new("ip").args(["-n", &self.0]).args(arguments.split(' ')));
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        // A panic here, during another, would abort before the remaining namespaces are deleted.
        let deleted = Command::new("ip").args(["netns", "delete", &self.0]).status();
        if !deleted.is_ok_and(|status| status.success()) {
            eprintln!("cannot delete the namespace {}", self.0);
        }
    }
}
