//! No setting panics at either end of its range.

use std::num::NonZeroUsize;
use std::time::Duration;

use tower_webhook::dedupe::MemoryStore;
use tower_webhook::providers::stripe;
use tower_webhook::testing::Sender;
use tower_webhook::{Timestamp, WebhookLayer};

use crate::support::*;

#[tokio::test]
async fn the_layer_and_the_provider_at_their_largest_and_smallest() {
    let sender = Sender::new(stripe::PRESET).unwrap();
    let valid = || sender.request("charge.refunded", "/").unwrap();
    for (time, size, expected) in [(Duration::MAX, usize::MAX, 200), (Duration::ZERO, 0, 413)] {
        let provider = sender
            .provider()
            .tolerance(time)
            .retry_span(time)
            .answer_within(time)
            .body_limit(size);
        let select = WebhookLayer::select(move |_| {
            std::future::ready(Ok::<_, tower::BoxError>(Some(provider.clone())))
        });
        let layer = select
            .select_timeout(time)
            .upload_timeout(time)
            .hint_interval(time)
            .upload_budget(size)
            .slow_check_limit(NonZeroUsize::new(size).unwrap_or(NonZeroUsize::MIN))
            .deduplicate(MemoryStore::with_capacity(size));
        let app = echo(layer);
        for _ in 0..2 {
            assert_eq!(status(&app, valid()).await, expected);
            assert_eq!(status(&app, request(&[], "")).await, 401);
        }
    }
    for now in [Timestamp::MIN, Timestamp::MAX] {
        assert_eq!(
            status(
                &echo(WebhookLayer::new(sender.provider().clock(move || now))),
                valid()
            )
            .await,
            401
        );
        let provider = sender
            .provider()
            .clock(move || now)
            .tolerance(Duration::MAX);
        assert_eq!(
            status(&echo(WebhookLayer::new(provider)), valid()).await,
            200
        );
    }
}
