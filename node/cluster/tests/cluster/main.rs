//! A whole node on simulated drives.

mod common;
mod model;
mod records;
mod upkeep;
mod workload;
