//! Rebuilding payments, and redacting them.

use tower_webhook::inbox::Filter;
use tower_webhook::payments::{Expectation, Expected};

use super::*;

on_both_databases!(
    an_erasure_leaves_another_customers_reference,
    an_erasure_leaves_money_that_nobody_has_taken,
    a_customer_is_erased_from_payments_that_have_no_event_too,
    rebuilding_undoes_neither_an_acceptance_nor_a_redaction,
    a_corrected_mapping_shows_its_differences_and_then_books_them,
    redaction_clears_only_the_reference,
    the_reversal_of_a_payout_is_not_accepted_as_a_refund,
);

/// Takes a charge for a payout, misses refunds, and joins two payments.
fn mistaken(payload: &Payload) -> Option<Report> {
    let report = read(payload).filter(|report| report.kind() != PaymentKind::Refund)?;
    Some(match report.id()? {
        "funding" => Report::new(PaymentKind::Payout, Meaning::Settled)
            .with_id(report.id())
            .with_money(report.money()),
        "twin" => report.with_alias(Some("c1")),
        _ => report,
    })
}

async fn a_corrected_mapping_shows_its_differences_and_then_books_them(db: Db) {
    let inbox = db.inbox().await;
    inbox.map_payments(Mapping::new("acme", Proof::Signature, |payload| {
        Ok(Vec::from_iter(mistaken(payload)))
    }));
    let ledger = Ledger::subscribed(&inbox).await;
    let charges = [
        ("c1", "order-1"),
        ("twin", "order-2"),
        ("funding", "order-3"),
        ("right", "order-4"),
        ("gone", "order-5"),
    ];
    receive(
        &inbox,
        charges.map(|(id, reference)| charge(id, reference, 100)),
    )
    .await;
    receive(&inbox, [refund("r1", "c1", 20)]).await;
    assert_eq!(ledger.movements().await.len(), 4);
    inbox.purge(&Filter::new().subject("gone")).await.unwrap();

    inbox.map_payments(mapping(Proof::Signature));
    let (ada, mut foreseen) = (inbox.operator("ada"), Vec::new());
    let note = |difference: tower_webhook::inbox::PaymentDifference| {
        foreseen.extend(difference.movements())
    };
    let dry = ada
        .clone()
        .dry_run()
        .rebuild_payments(&Filter::new(), note)
        .await
        .unwrap();
    assert_eq!(
        (
            dry.read(),
            dry.without_body(),
            dry.payments(),
            foreseen.len()
        ),
        (5, 1, 4, 4)
    );
    assert_eq!(ledger.changes().await, []);

    assert_eq!(
        ada.rebuild_payments(&Filter::new(), drop).await.unwrap(),
        dry
    );
    let moved = [
        "? payout 100.00",
        "order-1 refund -20.00",
        "order-2 charge 100.00",
        "order-3 charge 100.00",
    ];
    assert_eq!(ledger.movements().await, moved);
    assert_eq!(
        references(&inbox, PaymentFilter::new()).await,
        charges.map(|(_, reference)| reference)
    );
    assert_eq!(
        the_payment(&inbox, PaymentFilter::new().id("twin"))
            .await
            .state()
            .reference(),
        Some("order-2")
    );
    assert_eq!(
        ada.rebuild_payments(&Filter::new(), drop)
            .await
            .unwrap()
            .payments(),
        0
    );
}

async fn redaction_clears_only_the_reference(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    inbox
        .expect(Expected::charge(
            Scope::new("acme"),
            "ada@example.com",
            usd(100),
        ))
        .await
        .unwrap();
    receive(
        &inbox,
        [
            charge("c1", "ada@example.com", 100),
            charge("c2", "order-2", 100),
        ],
    )
    .await;
    ledger.changes().await;
    assert_eq!(
        inbox
            .redact(&Filter::new().subject("c1").origin(Origin::Webhook))
            .await
            .unwrap()
            .count(),
        1
    );

    let body = if db.is_sqlite() {
        "CAST(body AS TEXT)"
    } else {
        "encode(body, 'escape')"
    };
    for (table, column) in [
        ("payments", "state"),
        ("reports", "evidence"),
        ("expectations", "expected"),
        ("events", "merchant_reference"),
        ("events", body),
    ] {
        let holding = format!("SELECT count(*) FROM webhook_{table} WHERE {column} LIKE '%ada@%'");
        assert_eq!(db.number(&holding).await, 0, "{table}.{column}");
    }
    assert_eq!(
        references(&inbox, PaymentFilter::new()).await,
        ["?", "order-2"]
    );

    receive(&inbox, [refund("r1", "c1", 20)]).await;
    let [change] = &ledger.changes().await[..] else {
        panic!()
    };
    let payment = change.payment();
    assert_eq!(
        (payment.reference(), payment.net(), payment.expectation()),
        (None, Some(usd(80)), Expectation::Met)
    );
    assert!(change.movements().len() == 1 && !change.fulfil());
}

async fn rebuilding_undoes_neither_an_acceptance_nor_a_redaction(db: Db) {
    let (inbox, pending) = (
        db.inbox().await,
        with(charge("c1", "ada@example.com", 100), "status", "in_flight"),
    );
    inbox.map_payments(mapping(Proof::Nothing));
    let (ledger, ada) = (Ledger::subscribed(&inbox).await, inbox.operator("ada"));
    receive(&inbox, [pending, charge("c1", "ada@example.com", 100)]).await;
    ledger.changes().await;
    ada.accept_payment(the_payment(&inbox, PaymentFilter::new()).await.id())
        .await
        .unwrap();
    assert_eq!(ledger.movements().await.len(), 1);
    inbox.redact(&Filter::new().id(1.into())).await.unwrap();

    let corrected = |payload: &Payload| {
        Ok(Vec::from_iter(
            read(payload).map(|report| report.with_alias(Some("c2"))),
        ))
    };
    inbox.map_payments(Mapping::new("acme", Proof::Nothing, corrected));
    assert_eq!(
        ada.rebuild_payments(&Filter::new(), drop)
            .await
            .unwrap()
            .read(),
        1
    );
    assert_eq!(ledger.changes().await, []);
    assert_eq!(
        references(&inbox, PaymentFilter::new().id("c2")).await,
        ["?"]
    );
}

async fn a_customer_is_erased_from_payments_that_have_no_event_too(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    inbox
        .expect(Expected::charge(
            Scope::new("acme"),
            "unpaid:marker@example.com",
            usd(5),
        ))
        .await
        .unwrap();
    receive(&inbox, [charge("c1", "marker@example.com", 100)]).await;
    ledger.changes().await;
    inbox
        .insecure_forget(tower_webhook::Timestamp::MAX)
        .await
        .unwrap();
    let paid = with(
        charge("c2", "paid-marker@example.com", 100),
        "email",
        "marker@example.com",
    );
    receive(&inbox, [paid, charge("c3", "order-3", 100)]).await;
    ledger.changes().await;

    let erased = inbox
        .operator("ada")
        .erase_customer(&["marker@example.com"], &Filter::new())
        .await
        .unwrap();
    assert_eq!(
        (erased.payments(), erased.events(), erased.left_count()),
        (3, 2, 0),
        "{erased:?}"
    );
    assert_eq!(db.tables_holding("marker").await, [""; 0]);
    assert_eq!(
        references(&inbox, PaymentFilter::new()).await,
        ["?", "?", "?", "order-3"]
    );
}

/// Erases Ada, checks that every body has stayed, and says what was left.
async fn left_of_ada(inbox: &Inbox) -> Vec<String> {
    let erased = inbox
        .operator("ada")
        .erase_customer(&["ada@example.com"], &Filter::new())
        .await
        .unwrap();
    assert!(
        all(inbox)
            .await
            .iter()
            .all(|event| event.body_size().is_some())
    );
    erased
        .left()
        .iter()
        .map(|one| format!("{} {}", one.place(), one.reason()))
        .collect()
}

async fn an_erasure_leaves_another_customers_reference(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    receive(&inbox, [charge("c1", "jo_ada@example.com", 100)]).await;
    ledger.changes().await;
    assert_eq!(
        left_of_ada(&inbox).await,
        [
            "payment pay_1 similar",
            "event 1 similar",
            "event 2 similar"
        ]
    );
    assert_eq!(
        references(&inbox, PaymentFilter::new()).await,
        ["jo_ada@example.com"]
    );
}

async fn an_erasure_leaves_money_that_nobody_has_taken(db: Db) {
    let inbox = open(&db).await;
    receive(&inbox, [charge("c1", "ada@example.com", 100)]).await;
    assert_eq!(left_of_ada(&inbox).await, ["event 1 unbooked"]);
}

async fn the_reversal_of_a_payout_is_not_accepted_as_a_refund(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    let payout = with(
        with(charge("p1", "wages", 700), "kind", "payout"),
        "alias",
        "receipt",
    );
    receive(&inbox, [payout, refund("r1", "receipt", 700)]).await;
    assert_eq!(ledger.movements().await, ["wages payout -700.00"]);
    let waiting = the_payment(&inbox, PaymentFilter::new().needing_attention()).await;
    let error = inbox
        .operator("ada")
        .accept_payment(waiting.id())
        .await
        .unwrap_err();
    assert!(
        error.to_string().contains("may reverse the payout"),
        "{error}"
    );
    assert!(ledger.movements().await.is_empty());
}
