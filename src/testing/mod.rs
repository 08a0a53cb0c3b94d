//! Stands in for the provider in your tests, with throw-away keys, sample events and signed
//! requests.
//!
//! ```
//! use axum::{Router, routing::post};
//! use tower::ServiceExt;
//! use tower_webhook::{WebhookEvent, WebhookLayer, providers::afriex, testing::Sender};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), tower::BoxError> {
//! let afriex = Sender::new(afriex::PRODUCTION)?;
//! let handler = async |WebhookEvent(event): WebhookEvent<afriex::Event>| event.as_str().to_owned();
//! let app = Router::new().route("/hooks", post(handler)).route_layer(WebhookLayer::new(afriex.provider()));
//!
//! let response = app.clone().oneshot(afriex.request("TRANSACTION.UPDATED", "/hooks")?).await?;
//! assert_eq!(response.status(), 200);
//!
//! let held = afriex.event("TRANSACTION.UPDATED").set("/data/status", "IN_REVIEW");
//! let response = app.oneshot(held.peer([198, 51, 100, 9]).request("/hooks")?).await?;
//! assert_eq!(response.status(), 403);
//! # Ok(())
//! # }
//! ```

mod api;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod job;
mod key;
mod sender;
mod story;

pub use api::StandInApi;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub use job::*;
pub use key::SigningKey;
pub use sender::{Draft, DraftError, Sender};
pub use story::Telling;

pub use crate::providers::shared::story::Story;
