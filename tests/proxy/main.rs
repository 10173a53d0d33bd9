//! The proxy as its clients and origins see it.

mod rig;

mod command;
mod eviction;
mod forwarding;
mod freshness;
mod invalidation;
mod observability;
mod revalidation;
mod storing;
mod variants;
