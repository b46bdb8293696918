//! Protocol behaviour in virtual time, with fixed seeds.

mod broadcasts;
mod busy;
mod delegates;
mod detection;
mod figures;
mod gossip;
mod healing;
mod invariants;
mod joining;
mod networks;
mod operating;
mod requests;
mod serf;
mod simulator;
mod store;
mod support;
mod tags;
mod watchers;
