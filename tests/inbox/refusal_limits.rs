//! Floods of forgeries.

use tower_webhook::WebhookLayer;
use tower_webhook::inbox::{Filter, Inbox, RefusalLimits};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    a_flood_stays_within_the_limits_over_all_replicas,
    a_proven_source_outlasts_any_number_of_strangers,
    one_accounts_refusals_leave_room_for_anothers_from_the_same_address,
    by_default_a_source_can_have_ten_thousand,
    a_reader_that_gives_up_makes_no_refusal_twice,
);

const PROVIDER: &str = "192.0.2.1";

/// In small refusals: 60 in all, 50 for an account, 40 for a source.
async fn limited(db: &Db) -> Inbox {
    let limits = RefusalLimits::new()
        .total(60 << 12)
        .per_account(50 << 12)
        .per_source(40 << 12);
    Inbox::builder()
        .refusal_limits(limits)
        .connect(&db.url)
        .await
        .unwrap()
}

/// Sends requests signed with `secret` to an endpoint whose own is outdated, and waits until they
/// have been written.
async fn refuse(
    inbox: &Inbox,
    account: &str,
    secret: &str,
    from: impl Fn(usize) -> String,
    requests: usize,
) {
    let layer = WebhookLayer::new(with_secret("acme", "outdated").account(account))
        .keep_refused(inbox.refusals());
    for id in 0..requests {
        assert_eq!(
            pass(
                &layer,
                inbox,
                &from(id),
                signed(secret, order(id, "paid", 0))
            )
            .await,
            401
        );
    }
    inbox.refusals().list(&Filter::new(), 1).await.unwrap();
}

async fn total(inbox: &Inbox) -> u64 {
    inbox
        .refusals()
        .summary(&Filter::new(), usize::MAX)
        .await
        .unwrap()
        .iter()
        .map(|sum| sum.count())
        .sum()
}

async fn recovered(inbox: &Inbox, account: &str) -> u64 {
    inbox
        .reverify(&acme().account(account), &Filter::new())
        .await
        .unwrap()
        .recovered()
}

async fn a_flood_stays_within_the_limits_over_all_replicas(db: Db) {
    let (one, other) = (limited(&db).await, limited(&db).await);
    let one_customer = |id| format!("2001:db8::{id:x}");
    let kept = async |group| {
        db.number(&format!(
            "SELECT max(n) FROM (SELECT count(*) AS n FROM webhook_refusals {group}) g"
        ))
        .await
    };
    tokio::join!(
        refuse(&one, "m1", "forged", one_customer, 500),
        refuse(&other, "m1", "forged", one_customer, 500)
    );
    eventually(async || total(&one).await == 1000).await;
    assert_eq!(kept("").await, 40);

    refuse(&one, "m1", SECRET, |_| PROVIDER.into(), 15).await;
    tokio::join!(
        refuse(&one, "m1", "forged", one_customer, 500),
        refuse(&other, "m2", "forged", |_| "203.0.113.9".into(), 500)
    );
    eventually(async || total(&one).await == 2015).await;
    assert!(
        kept("").await == 60
            && kept("GROUP BY account").await <= 50
            && kept("GROUP BY source").await <= 40
    );
    assert_eq!(recovered(&one, "m1").await, 15);
}

async fn a_proven_source_outlasts_any_number_of_strangers(db: Db) {
    let before_restart = limited(&db).await;
    let layer = WebhookLayer::new(acme()).keep_refused(before_restart.refusals());
    assert_eq!(
        pass(
            &layer,
            &before_restart,
            PROVIDER,
            signed(SECRET, order("earlier", "paid", 0))
        )
        .await,
        200
    );
    before_restart.close().await;

    let (inbox, strangers) = (limited(&db).await, |id: usize| {
        format!("10.0.{}.{}", id / 256, id % 256)
    });
    refuse(&inbox, "m1", "forged", strangers, 300).await;
    refuse(&inbox, "m1", SECRET, |_| PROVIDER.into(), 40).await;
    refuse(&inbox, "m1", "forged", |id| strangers(id + 300), 300).await;
    eventually(async || total(&inbox).await == 640).await;
    assert_eq!(db.number("SELECT count(*) FROM webhook_refusals").await, 50);
    assert_eq!(recovered(&inbox, "m1").await, 40);
}

async fn one_accounts_refusals_leave_room_for_anothers_from_the_same_address(db: Db) {
    let inbox = limited(&db).await;
    refuse(&inbox, "careless", SECRET, |_| PROVIDER.into(), 100).await;
    refuse(&inbox, "small", SECRET, |_| PROVIDER.into(), 5).await;
    eventually(async || total(&inbox).await == 105).await;
    assert_eq!(
        (
            recovered(&inbox, "small").await,
            recovered(&inbox, "careless").await
        ),
        (5, 35)
    );
}

async fn by_default_a_source_can_have_ten_thousand(db: Db) {
    let inbox = db.inbox().await;
    refuse(&inbox, "m1", SECRET, |_| PROVIDER.into(), 10_500).await;
    eventually(async || total(&inbox).await == 10_500).await;
    assert_eq!(
        db.number("SELECT count(*) FROM webhook_refusals").await,
        10_240
    );
}

async fn a_reader_that_gives_up_makes_no_refusal_twice(db: Db) {
    let inbox = db.inbox().await;
    let layer = WebhookLayer::new(acme())
        .without_hints()
        .keep_refused(inbox.refusals());
    for id in 0..60 {
        pass(
            &layer,
            &inbox,
            PROVIDER,
            signed("forged", order(id, "paid", 0)),
        )
        .await;
        let _ = tokio::time::timeout(ms(id % 10), inbox.refusals().list(&Filter::new(), 1)).await;
    }
    inbox.close().await;
    assert_eq!(db.number("SELECT count(*) FROM webhook_refusals").await, 60);
}
