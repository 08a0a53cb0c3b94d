//! Providers by name. The clock is paused, so a sleep is exact.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tower_webhook::layer::ProviderCache;
use tower_webhook::providers::transfaar;

const LOOK_UP_TAKES: Duration = Duration::from_millis(100);

/// Knows the names that begin with `m`. A provider's account is its name and the number of its
/// look-up.
fn cache() -> (ProviderCache, impl Fn() -> usize) {
    let lookups = Arc::new(Mutex::new(0));
    let counter = lookups.clone();
    let cache = ProviderCache::new(move |name: String| {
        let mut lookups = counter.lock().unwrap();
        *lookups += 1;
        let provider = transfaar::provider("a secret")
            .unwrap()
            .account(format!("{name} {lookups}"));
        async move {
            sleep(LOOK_UP_TAKES).await;
            if name == "failing" {
                Err("the database is down")
            } else {
                Ok(name.starts_with('m').then_some(provider))
            }
        }
    });
    (cache, move || *lookups.lock().unwrap())
}

async fn account(cache: &ProviderCache, name: &str) -> Option<String> {
    cache
        .get(name)
        .await
        .unwrap()
        .map(|provider| provider.scope().account().unwrap().to_owned())
}

#[tokio::test(start_paused = true)]
async fn concurrent_requests_share_a_look_up_and_a_failure_is_not_remembered() {
    let (cache, lookups) = cache();
    for (name, total) in [
        ("m1", 1),
        ("m1", 1),
        ("nobody", 2),
        ("nobody", 2),
        ("failing", 3),
        ("failing", 4),
    ] {
        let answers = futures_util::future::join_all((0..50).map(|_| cache.get(name))).await;
        assert!(
            answers
                .iter()
                .all(|answer| answer.is_err() == (name == "failing"))
        );
        assert_eq!(lookups(), total, "{name}");
    }
    assert_eq!(
        (account(&cache, &"m".repeat(300)).await, lookups()),
        (None, 4)
    );
}

#[tokio::test(start_paused = true)]
async fn known_and_unknown_names_expire_each_in_their_time() {
    let (cache, lookups) = cache();
    let cache = cache
        .expire_after(Duration::from_secs(10))
        .remember_unknown_for(Duration::from_secs(2));
    for (pause, total) in [(0, 2), (1, 2), (2, 3), (8, 5)] {
        sleep(Duration::from_secs(pause)).await;
        tokio::join!(account(&cache, "m1"), account(&cache, "nobody"));
        assert_eq!(lookups(), total);
    }
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_outdates_a_look_up_that_is_under_way() {
    let (cache, _) = cache();
    let invalidate = async {
        sleep(LOOK_UP_TAKES / 2).await;
        cache.invalidate("m1");
    };
    tokio::join!(account(&cache, "m1"), invalidate);
    assert_eq!(account(&cache, "m1").await.unwrap(), "m1 2");
    cache.clear();
    assert_eq!(account(&cache, "m1").await.unwrap(), "m1 3");
}

#[tokio::test(start_paused = true)]
async fn it_is_bounded_and_made_up_names_push_no_merchant_out() {
    let cache = cache().0.capacity(2);
    for name in ["m1", "m2", "a", "b", "c"] {
        account(&cache, name).await;
    }
    assert_eq!(account(&cache, "m1").await.unwrap(), "m1 1");
    account(&cache, "m3").await;
    assert_eq!(account(&cache, "m2").await.unwrap(), "m2 7");
}

#[tokio::test(start_paused = true)]
async fn a_request_that_gives_up_leaves_the_look_up_to_another() {
    let (cache, _) = cache();
    let (impatient, patient) =
        tokio::join!(biased; timeout(LOOK_UP_TAKES / 2, cache.get("m1")), account(&cache, "m1"));
    assert!(impatient.is_err() && patient.is_some());
}
