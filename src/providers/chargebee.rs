//! Chargebee: HTTP Basic credentials that you choose. Its last retry comes after about three days
//! and seven hours.
//!
//! Nothing is signed, so an event's [coverage](crate::Delivery::coverage) is `Nothing`. The header
//! is as good as the key; it goes only to your server, and this crate neither logs nor stores it.
//!
//! The subject is the event's subscription, or else its customer.

use std::time::Duration;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Key, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "chargebee",
    Scheme::insecure_basic,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Chargebee, with the webhook's credentials as `user:password`. The password may hold colons.
///
/// # Errors
///
/// If `credentials` is not of the form `user:password`, or either part is empty.
pub fn provider(credentials: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(
        Provider::new(PRESET.name(), Scheme::insecure_basic(), credentials)?
            .identify(identify)
            .retry_span(Duration::from_hours(80)),
    )
}

fn identify(payload: &Payload) -> Identity {
    let (kind, id) = match payload.text("/content/subscription/id") {
        None => ("customer", payload.text("/content/customer/id")),
        id => ("subscription", id),
    };
    Identity::new()
        .with_event(payload.text("/event_type"))
        .with_key([payload.text("/id")])
        .with_subject(kind, id)
        .with_time(payload.time("/occurred_at"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "subscription_created",
    concat!(
        r#"{"id":"ev_0000000001","occurred_at":1772442904,"source":"api","event_type":"subscription_created","#,
        r#""content":{"subscription":{"id":"sub_0000000001","customer_id":"cus_0000000001","status":"active"},"#,
        r#""customer":{"id":"cus_0000000001","email":"ada@example.com"}}}"#
    ),
)];
