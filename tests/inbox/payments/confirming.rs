//! The rule on what may move money.

use tower_webhook::inbox::{ActionKind, ErrorKind};
use tower_webhook::payments::{Attention, Expected};

use super::*;

on_both_databases!(
    an_unsigned_report_moves_money_once_an_operator_accepts_it,
    an_answer_of_the_api_confirms_its_duplicate,
    a_shared_key_needs_an_expectation_by_id,
    an_unsigned_report_cannot_alter_a_confirmed_payment,
    what_the_application_enqueues_is_not_the_providers_word,
);

async fn unsigned(db: &Db, proof: Proof) -> (Inbox, Ledger) {
    let inbox = db.inbox().await;
    inbox.map_payments(mapping(proof));
    let ledger = Ledger::subscribed(&inbox).await;
    (inbox, ledger)
}

async fn an_unsigned_report_moves_money_once_an_operator_accepts_it(db: Db) {
    let (inbox, ledger) = unsigned(&db, Proof::Nothing).await;
    receive(&inbox, [charge("c1", "order-77", 100)]).await;
    let [change] = &ledger.changes().await[..] else {
        panic!()
    };
    let shown = change.payment();
    assert_eq!(
        (shown.is_confirmed(), shown.amount(), shown.net()),
        (false, Some(usd(100)), Some(usd(0)))
    );
    assert_eq!(
        (change.movements(), shown.attention()),
        (&[][..], &[Attention::Unconfirmed][..])
    );

    let (id, ada) = (
        the_payment(&inbox, PaymentFilter::new().needing_attention())
            .await
            .id(),
        inbox.operator("ada"),
    );
    assert_eq!(
        ada.clone()
            .dry_run()
            .accept_payment(id)
            .await
            .unwrap()
            .movements()
            .len(),
        1
    );
    assert_eq!(ledger.changes().await, []);
    ada.accept_payment(id).await.unwrap();
    assert_eq!(ledger.movements().await, ["order-77 charge 100.00"]);
    assert!(
        found(&inbox, PaymentFilter::new().needing_attention())
            .await
            .is_empty()
    );
    assert_eq!(
        inbox.actions(1).await.unwrap()[0].kind(),
        ActionKind::AcceptPayment
    );
    assert_eq!(
        ada.accept_payment("pay_99".parse().unwrap())
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::NotFound
    );

    receive(&inbox, [refund("r1", "c1", 20)]).await;
    assert_eq!(
        ledger.movements().await,
        [""; 0],
        "accepting vouches for no later report"
    );
    assert_eq!(
        references(&inbox, PaymentFilter::new().needing_attention()).await,
        ["order-77"]
    );
}

async fn an_answer_of_the_api_confirms_its_duplicate(db: Db) {
    let (inbox, ledger) = unsigned(&db, Proof::Nothing).await;
    receive(
        &inbox,
        [charge("c1", "order-1", 100), charge("c2", "order-2", 100)],
    )
    .await;
    assert_eq!(ledger.movements().await, [""; 0]);
    inbox
        .enqueue(new_event("", &charge("c1", "order-1", 100), Origin::Poll))
        .await
        .unwrap();
    inbox
        .enqueue_all([new_event(
            "",
            &charge("c2", "order-2", 100),
            Origin::Backfill,
        )])
        .await
        .unwrap();
    assert_eq!(
        ledger.movements().await,
        ["order-1 charge 100.00", "order-2 charge 100.00"]
    );
    assert!(
        found(&inbox, PaymentFilter::new().needing_attention())
            .await
            .is_empty()
    );
}

async fn a_shared_key_needs_an_expectation_by_id(db: Db) {
    let (inbox, ledger) = unsigned(&db, Proof::SharedKey).await;
    let scope = || Scope::new("acme");
    inbox
        .expect(Expected::charge(scope(), "order-77", usd(100)))
        .await
        .unwrap();
    inbox
        .expect(Expected::payout_with_id(scope(), "c1", usd(100)))
        .await
        .unwrap();
    inbox
        .expect(Expected::charge_with_id(
            scope().with_account("other"),
            "c1",
            usd(100),
        ))
        .await
        .unwrap();
    receive(&inbox, [charge("c1", "order-77", 100)]).await;
    let changes = ledger.changes().await;
    assert!(
        changes.len() == 1 && changes[0].movements().is_empty() && !changes[0].fulfil(),
        "{changes:#?}"
    );

    inbox
        .expect(Expected::charge_with_id(scope(), "c1", usd(100)))
        .await
        .unwrap();
    let [change] = &ledger.changes().await[..] else {
        panic!()
    };
    assert!(change.fulfil() && change.movements()[0].money() == usd(100));
    assert_eq!(
        found(&inbox, PaymentFilter::new().reference("order-77"))
            .await
            .len(),
        1
    );
}

async fn an_unsigned_report_cannot_alter_a_confirmed_payment(db: Db) {
    let (inbox, ledger) = unsigned(&db, Proof::Nothing).await;
    let real = [charge("c1", "order-1", 100), charge("c2", "order-2", 100)];
    inbox
        .enqueue_all(real.iter().map(|body| new_event("", body, Origin::Poll)))
        .await
        .unwrap();
    inbox
        .expect(Expected::charge(Scope::new("acme"), "an-order", usd(100)))
        .await
        .unwrap();
    assert_eq!(ledger.movements().await.len(), 2);

    let merging = with(charge("c1", "an-order", 900), "alias", "c2");
    receive(
        &inbox,
        [
            merging,
            refund("r1", "c2", 100),
            with(charge("c2", "order-2", 100), "status", "failed"),
        ],
    )
    .await;
    assert!(
        ledger
            .changes()
            .await
            .iter()
            .all(|change| change.movements().is_empty() && !change.fulfil())
    );
    assert_eq!(
        references(&inbox, PaymentFilter::new()).await,
        ["an-order", "order-1", "order-2"]
    );
}

async fn what_the_application_enqueues_is_not_the_providers_word(db: Db) {
    let (inbox, ledger) = unsigned(&db, Proof::Signature).await;
    inbox
        .enqueue(new_event(
            "",
            &charge("c1", "order-1", 100),
            Origin::Application,
        ))
        .await
        .unwrap();
    // Nor is one that came before a secret in the URL was required.
    inbox.map_payments(mapping(Proof::UrlSecret).account("m1"));
    inbox
        .enqueue(new_event(
            "m1",
            &charge("c2", "order-2", 100),
            Origin::Webhook,
        ))
        .await
        .unwrap();
    assert_eq!(ledger.movements().await, [""; 0]);
    assert_eq!(
        references(&inbox, PaymentFilter::new().needing_attention()).await,
        ["order-1", "order-2"]
    );
}
