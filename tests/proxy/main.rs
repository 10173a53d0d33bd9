//! The proxy as its clients and origins see it.

mod rig;

mod chaos;
mod collapsing;
mod command;
mod eviction;
mod faults;
mod forwarding;
mod freshness;
mod invalidation;
mod limits;
mod observability;
mod ranges;
mod revalidation;
mod simulate;
mod stale;
mod storing;
mod variants;
