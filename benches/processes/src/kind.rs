//! What a cluster is made of.

use clap::ValueEnum;

use crate::node::Library;

/// What one process runs.
#[derive(Clone, Copy, Debug)]
pub enum Program {
    Go,
    Rust(Library),
}

/// A cluster of the membership suite.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Kind {
    Swimlist,
    Go,
    Mixed,
    Foca,
    Memberlist,
}

impl Kind {
    pub fn title(self) -> &'static str {
        match self {
            Kind::Swimlist => "swimlist",
            Kind::Go => "Go memberlist",
            Kind::Mixed => "half swimlist, half Go",
            Kind::Foca => "foca crate",
            Kind::Memberlist => "memberlist crate",
        }
    }

    /// The programs that its nodes take turns to run.
    pub fn programs(self) -> &'static [Program] {
        match self {
            Kind::Swimlist => &[Program::Rust(Library::Swimlist)],
            Kind::Go => &[Program::Go],
            Kind::Mixed => &[Program::Go, Program::Rust(Library::Swimlist)],
            Kind::Foca => &[Program::Rust(Library::Foca)],
            Kind::Memberlist => &[Program::Rust(Library::Memberlist)],
        }
    }
}
