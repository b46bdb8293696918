//! The `swimlist` binary as an operator uses it: real processes, on loopback.

mod agent;
mod commands;
mod deploy;
mod http;
mod operating;
mod released;
mod reload;
mod restarts;
mod serf;
mod settings;
mod sim;
mod support;
mod tls;
