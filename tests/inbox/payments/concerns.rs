//! Payments that need a person.

use std::time::Duration;

use tower_webhook::inbox::Filter;
use tower_webhook::payments::Expected;

use super::*;
use crate::concerns::{OnCall, status};

on_both_databases!(each_reason_is_a_concern_until_it_is_mended);

async fn each_reason_is_a_concern_until_it_is_mended(db: Db) {
    let (inbox, order) = (open(&db).await, |reference| {
        Expected::charge(Scope::new("acme"), reference, usd(100))
    });
    inbox.map_payments(mapping(Proof::Nothing).account("m1"));
    let ledger = Ledger::subscribed(&inbox).await;
    for expected in [
        order("met"),
        order("short"),
        order("over"),
        order("late").within(Duration::ZERO),
        order("waiting"),
    ] {
        inbox.expect(expected).await.unwrap();
    }
    let paid = [
        charge("c1", "met", 100),
        charge("c2", "short", 60),
        charge("c3", "over", 101),
        refund("r1", "c4", 5),
    ];
    receive(&inbox, paid).await;
    inbox
        .enqueue(new_event(
            "m1",
            &charge("c5", "unsigned", 100),
            Origin::Webhook,
        ))
        .await
        .unwrap();
    let running = run(ledger.worker.clone());
    let expected = [
        "conflicting_payments 1",
        "unconfirmed_payments 1",
        "short_payments 2",
        "overdue_payments 1",
    ];
    eventually(async || {
        found(&inbox, PaymentFilter::new().needing_attention())
            .await
            .len()
            == 5
    })
    .await;
    let on_call = OnCall::hears_of(&db, &expected).await;
    assert_eq!(
        status(&inbox, &Filter::new().account("m1")).await,
        ["unconfirmed_payments 1"]
    );

    receive(
        &inbox,
        [charge("c4", "refunded", 100), charge("c6", "late", 100)],
    )
    .await;
    for reference in ["short", "over", "unsigned"] {
        let payment = the_payment(&inbox, PaymentFilter::new().reference(reference)).await;
        inbox
            .operator("ada")
            .accept_payment(payment.id())
            .await
            .unwrap();
    }
    on_call.hears_that_all_has_ended().await;
    running.stop().await;
}
