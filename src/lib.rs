//! Verified webhooks for any tower server, by adding one layer.
//!
//! [`WebhookLayer`] checks the source address, reads the body, checks the signature, and lets the
//! handler extract a typed [`WebhookEvent`].
//!
//! ```
//! use axum::{Router, routing::post};
//! use tower_webhook::{WebhookEvent, WebhookLayer, providers::transfaar};
//!
//! async fn on_event(WebhookEvent(event): WebhookEvent<transfaar::Event>) {
//!     if let transfaar::Event::Transaction(transaction) = event {
//!         println!("{:?} is {:?}", transaction.transaction_id, transaction.status.meaning());
//!     }
//! }
//!
//! let layer = WebhookLayer::new(transfaar::provider("a secret")?);
//! let app: Router = Router::new().route("/hooks/transfaar", post(on_event)).route_layer(layer);
//! # Ok::<(), tower_webhook::ConfigError>(())
//! ```
//!
//! | To | See |
//! |---|---|
//! | read about a topic, from keys to operations | the [`manual`] |
//! | use a known provider | [`providers`] |
//! | describe your own | [`Provider`], [`signature::Scheme`], [`Provider::with_verifier`] |
//! | run behind a proxy | [`Proxy`] |
//! | run a handler once per event | [`WebhookLayer::deduplicate`] |
//! | store first, work later, and poll for lost events | `inbox` (feature `sqlite` or `postgres`) |
//! | book what money has moved, in any order of events | [`payments`], and the inbox's `on_payment` |
//! | run a provider's test events | [`WebhookLayer::accept_test_events`] |
//! | serve webhooks beside gRPC | [`layer::BesideGrpcLayer`] |
//! | serve many merchants | [`WebhookLayer::select_by_name`] |
//! | test your handlers | `testing` (feature `testing`) |
//!
//! | Feature | Gives |
//! |---|---|
//! | `axum` (default), `tonic` | the peer's address from axum 0.8 or tonic 0.14 |
//! | `rust-crypto` (default), `aws-lc-rs` | public keys; `aws-lc-rs` is faster, and takes over when on |
//! | `x509` | certificates as keys, and their chains: PayPal, AWS SNS, Apple, WeChat Pay |
//! | `http-signatures` | HTTP Message Signatures (RFC 9421): Griffin, pawaPay |
//! | `fetch-keys` | public keys that are fetched from the provider, where they would otherwise be pinned |
//! | `sqlite`, `postgres` | the inbox, its payments, and deduplication across processes, on sqlx 0.9 |
//! | `api` | clients that confirm, poll and list payments at the providers' APIs |
//! | `console` | pages for the people who operate an inbox; it needs `sqlite` or `postgres` too |
//! | `forward` | signed forwarding of an inbox's events or payments to HTTP services |
//! | `metrics` | counters, histograms and gauges, for metrics 0.25 |
//! | `testing` | throw-away keys, signed requests, whole payments and jobs |
//! | `cli` | the `tower-webhook` command |

#![cfg_attr(docsrs, feature(doc_cfg))]

// Each module knows only those before it.
#[cfg(any(feature = "api", feature = "sqlite", feature = "postgres"))]
mod backoff;
mod error;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod spelling;
mod util;

pub mod source;

pub mod signature;

pub mod delivery;

pub mod provider;

pub mod dedupe;

pub mod layer;

mod extract;

pub mod payments;

#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub mod inbox;

pub mod providers;

#[cfg(all(feature = "console", any(feature = "sqlite", feature = "postgres")))]
pub mod console;

#[cfg(feature = "testing")]
pub mod testing;

#[doc(no_inline)]
pub use axum_core::body::Body;
pub use delivery::Delivery;
pub use error::{ConfigError, ConfigErrorKind};
pub use extract::WebhookEvent;
#[doc(no_inline)]
pub use jiff::Timestamp;
pub use layer::{Rejection, RejectionKind, WebhookLayer};
pub use provider::Provider;
#[doc(no_inline)]
pub use rust_decimal::Decimal;
pub use source::{ClientIp, ClientIpLayer, PeerAddr, Proxy};

// Its samples are tested only when every feature that they use is on.
#[cfg(all(doc, any(not(doctest), feature = "cli")))]
pub mod manual;
