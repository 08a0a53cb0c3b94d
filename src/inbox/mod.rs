//! The durable inbox.
