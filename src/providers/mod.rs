//! Presets: each provider's scheme, addresses, event keys and answers, and typed events for some.
//!
//! They follow the providers' documentation and published test vectors. None has been run against a live provider.
//!
//! ```
//! use tower_webhook::{WebhookLayer, providers::paystack};
//!
//! let layer = WebhookLayer::new(paystack::provider("sk_test_new")?.also_key("sk_test_old")?.account("merchant-42"));
//! # Ok::<(), tower_webhook::ConfigError>(())
//! ```
//!
//! A preset's constructor fails if the key is empty, damaged or of the wrong kind, or if a public URL is not valid.
//! Public keys need the `rust-crypto` or the `aws-lc-rs` feature.
//!
//! # Typed events
//!
//! - Money is exact. For types of your own there is [`exact_decimal`].
//! - `null` and `""` are `None` in an optional field, and empty in required text. An optional field that cannot be read
//!   is `None` too, unless it is a number.
//! - Unknown events and words are `Other`, with their text kept. A record's unknown fields are in `extra`, where
//!   fractions are floats. Fields beside an envelope's `data` may be only in the raw body.
//! - A later release may give an `Other` event, an `Other` word or a field of `extra` a name of its own. What must not
//!   move, read from [`Delivery::payload`](crate::Delivery::payload).
//! - Their `Debug` shows the data, so keep it out of your logs.

mod batch;
#[cfg(feature = "api")]
mod client;
mod field;
mod preset;
mod tagged;
mod words;

#[cfg(feature = "api")]
pub use client::{ApiError, ApiErrorKind};
pub use field::{exact_decimal, optional_exact_decimal};
pub use preset::{Preset, Sample, Setup};
pub use tagged::UnknownEvent;
pub use words::{Meaning, UnknownWord};

pub mod adyen;
pub mod adyen_header;
pub mod aelix;
pub mod afriex;
pub mod chapa;
pub mod checkout;
pub mod discord;
pub mod fincra;
pub mod flutterwave;
pub mod flutterwave_v3;
pub mod github;
pub mod gocardless;
pub mod interswitch;
pub mod korapay;
pub mod lemon_squeezy;
pub mod meta;
pub mod mollie;
pub mod monnify;
pub mod mpesa;
pub mod nomba;
pub mod paddle;
pub mod paystack;
pub mod razorpay;
pub mod revolut;
pub mod sendgrid;
pub mod shopify;
pub mod slack;
pub mod squad;
pub mod square;
pub mod standard_webhooks;
pub mod stripe;
pub mod svix;
pub mod transfaar;
pub mod twilio;
pub mod wise;
pub mod xero;
pub mod yellow_card;
pub mod zoom;

const PRESETS: &[Preset] = &[
    adyen::PRESET,
    adyen_header::PRESET,
    aelix::PRESET,
    afriex::PRODUCTION,
    afriex::SANDBOX,
    chapa::PRESET,
    checkout::PRESET,
    discord::PRESET,
    fincra::PRESET,
    flutterwave::PRESET,
    flutterwave_v3::PRESET,
    github::PRESET,
    gocardless::PRESET,
    interswitch::PRESET,
    korapay::PRESET,
    lemon_squeezy::PRESET,
    meta::PRESET,
    mollie::PRESET,
    monnify::PRESET,
    mpesa::PRESET,
    nomba::PRESET,
    paddle::PRESET,
    paystack::PRESET,
    razorpay::PRESET,
    revolut::PRESET,
    sendgrid::PRESET,
    shopify::PRESET,
    slack::PRESET,
    squad::PRESET,
    square::PRESET,
    standard_webhooks::PRESET,
    stripe::PRESET,
    svix::PRESET,
    transfaar::PRESET,
    twilio::PRESET,
    wise::PRESET,
    xero::PRESET,
    yellow_card::PRESET,
    zoom::PRESET,
];
