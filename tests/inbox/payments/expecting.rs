//! Expectations.

use std::time::Duration;

use tower_webhook::inbox::{ErrorKind, Filter, PaymentConcern};
use tower_webhook::payments::{Expectation, Expected};

use super::*;

on_both_databases!(
    an_order_is_fulfilled_once_whatever_pays_it,
    money_that_has_all_gone_back_fulfils_nothing,
    an_expectation_commits_with_its_transaction_and_starts_a_watch,
    an_order_for_which_nothing_comes_is_overdue,
    an_account_s_lists_and_concerns_have_only_its_own_orders,
    money_that_came_first_or_in_another_currency_is_judged_too,
    a_connected_account_cannot_pay_the_platforms_order,
    any_reference_of_a_payment_meets_a_later_expectation,
    an_order_is_not_fulfilled_again_by_a_retry_or_a_second_expectation,
);

fn order(reference: &str, dollars: i64) -> Expected {
    Expected::charge(Scope::new("acme"), reference, usd(dollars))
}

/// For each new change: the payment's id, how its order stands, and whether to fulfil that.
async fn news(ledger: &Ledger) -> Vec<(String, Expectation, bool)> {
    let line = |one: &PaymentChange| {
        (
            one.payment().id().unwrap_or("-").to_owned(),
            one.payment().expectation(),
            one.fulfil(),
        )
    };
    let mut lines: Vec<_> = ledger.changes().await.iter().map(line).collect();
    lines.sort_by_key(|(id, ..)| id.clone());
    lines
}

async fn an_order_is_fulfilled_once_whatever_pays_it(db: Db) {
    use Expectation::{Met, Over, Short, Waiting};
    let inbox = open(&db).await;
    let (ledger, is) = (
        Ledger::subscribed(&inbox).await,
        |id: &str, stands, fulfil| (id.to_owned(), stands, fulfil),
    );
    inbox.expect(order("order-77", 100)).await.unwrap();
    inbox.expect(order("order-77", 100)).await.unwrap();
    assert_eq!(news(&ledger).await, []);
    let awaited = the_payment(&inbox, PaymentFilter::new().open()).await;
    assert_eq!(
        (awaited.state().meaning(), awaited.state().expectation()),
        (None, Waiting)
    );

    receive(
        &inbox,
        [with(charge("c1", "order-77", 100), "status", "held")],
    )
    .await;
    assert_eq!(
        news(&ledger).await,
        [is("c1", Waiting, false)],
        "an authorisation is not money"
    );
    assert_eq!(
        the_payment(&inbox, PaymentFilter::new()).await.id(),
        awaited.id()
    );
    receive(&inbox, [charge("c1", "order-77", 60)]).await;
    assert_eq!(news(&ledger).await, [is("c1", Short, false)]);
    receive(&inbox, [charge("c2", "order-77", 40)]).await;
    assert_eq!(
        news(&ledger).await,
        [is("c1", Met, false), is("c2", Met, true)]
    );
    assert!(found(&inbox, PaymentFilter::new().open()).await.is_empty());
    receive(&inbox, [refund("r1", "c2", 40)]).await;
    assert_eq!(news(&ledger).await, [is("c2", Met, false)]);
    receive(&inbox, [charge("c3", "order-77", 100)]).await;
    assert_eq!(
        news(&ledger).await,
        [
            is("c1", Over, false),
            is("c2", Over, false),
            is("c3", Over, false)
        ]
    );
    assert_eq!(
        found(&inbox, PaymentFilter::new().needing_attention())
            .await
            .len(),
        3
    );

    let late = Ledger::new(inbox.consumer("late").from_the_beginning());
    assert_eq!(
        news(&late)
            .await
            .iter()
            .filter(|(.., fulfil)| *fulfil)
            .count(),
        1,
        "each consumer is told once"
    );
}

async fn money_that_has_all_gone_back_fulfils_nothing(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    let fulfilled = async || {
        let lines = news(&ledger).await.into_iter();
        Vec::from_iter(lines.filter(|(.., fulfil)| *fulfil).map(|(id, ..)| id))
    };
    inbox.expect(order("order-77", 100)).await.unwrap();
    receive(
        &inbox,
        [refund("r1", "c1", 100), charge("c1", "order-77", 100)],
    )
    .await;
    assert!(fulfilled().await.is_empty());
    receive(&inbox, [charge("c2", "order-77", 40)]).await;
    assert!(fulfilled().await.is_empty());
    let rest = the_payment(&inbox, PaymentFilter::new().id("c2")).await;
    assert_eq!(rest.state().expectation(), Expectation::Short);
    receive(
        &inbox,
        [charge("c3", "order-77", 60), refund("r2", "c3", 5)],
    )
    .await;
    assert_eq!(
        fulfilled().await,
        ["c3"],
        "a refund of a part does not hold the order back"
    );
}

async fn an_expectation_commits_with_its_transaction_and_starts_a_watch(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    let expected = |reference| {
        Expected::charge(
            Scope::new("paystack"),
            reference,
            "2500 NGN".parse().unwrap(),
        )
    };
    with_pool!(db.pool.clone(), |pool| {
        let mut tx = pool.begin().await.unwrap();
        inbox.expect_in(&mut tx, expected("undone")).await.unwrap();
        tx.rollback().await.unwrap();
        let mut tx = pool.begin().await.unwrap();
        inbox
            .expect_in(&mut tx, expected("order\0'77"))
            .await
            .unwrap();
        assert_eq!(
            inbox
                .expect_in(&mut tx, expected(""))
                .await
                .unwrap_err()
                .kind(),
            ErrorKind::Config
        );
        assert_eq!(
            inbox
                .expect_in(&mut tx, order("free", 0))
                .await
                .unwrap_err()
                .kind(),
            ErrorKind::Config
        );
        tx.commit().await.unwrap();
    });
    ledger.changes().await;
    assert_eq!(
        references(&inbox, PaymentFilter::new().open()).await,
        ["order\0'77"]
    );
    let watches = inbox.watches(&Filter::new(), 9).await.unwrap();
    assert_eq!(
        Vec::from_iter(watches.iter().map(|watch| watch.subject().id())),
        ["order\0'77"]
    );

    let data = json!({"id": 1, "status": "success", "reference": "order\0'77", "amount": 250_000, "currency": "NGN"});
    let paid = Payload::new(json!({"event": "charge.success", "data": data}).to_string());
    inbox
        .enqueue(
            NewEvent::new(Scope::new("paystack"), paid, Identity::new()).with_origin(Origin::Poll),
        )
        .await
        .unwrap();
    assert!(ledger.changes().await[0].fulfil());
    assert_eq!(
        db.number("SELECT count(*) FROM webhook_watches").await,
        0,
        "with no poller, nothing else would end it"
    );
}

async fn an_order_for_which_nothing_comes_is_overdue(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    inbox
        .expect(order("patient", 100).within(Duration::MAX))
        .await
        .unwrap();
    for reference in ["late", "never"] {
        inbox
            .expect(order(reference, 100).within(ms(300)))
            .await
            .unwrap();
    }
    let running = run(ledger.worker.clone());
    eventually(async || ledger.log.len() == 2).await;
    running.stop().await;
    assert!(
        ledger
            .log
            .get()
            .iter()
            .all(|change| change.payment().expectation() == Expectation::Overdue)
    );
    assert_eq!(
        references(&inbox, PaymentFilter::new().overdue()).await,
        ["late", "never"]
    );

    receive(&inbox, [charge("c1", "late", 100)]).await;
    let [change] = &ledger.changes().await[..] else {
        panic!()
    };
    assert_eq!(
        (
            change.version(),
            change.fulfil(),
            change.payment().expectation()
        ),
        (2, true, Expectation::Met)
    );
    let abandoned = the_payment(&inbox, PaymentFilter::new().needing_attention()).await;
    inbox
        .operator("ada")
        .accept_payment(abandoned.id())
        .await
        .unwrap();
    assert_eq!(
        references(&inbox, PaymentFilter::new().open()).await,
        ["patient"]
    );
}

async fn an_account_s_lists_and_concerns_have_only_its_own_orders(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    for (account, late) in [("m1", 1), ("m2", 2), ("m3", 3)] {
        let order =
            |name: &str| Expected::charge(Scope::new("acme").with_account(account), name, usd(100));
        inbox
            .expect(order(&format!("{account}-patient")))
            .await
            .unwrap();
        for number in 0..late {
            inbox
                .expect(order(&format!("{account}-late-{number}")).within(ms(1)))
                .await
                .unwrap();
        }
    }
    let running = run(ledger.worker.clone());
    eventually(async || found(&inbox, PaymentFilter::new().overdue()).await.len() == 6).await;
    running.stop().await;

    let own = || PaymentFilter::new().account("m2");
    for filter in [
        own().overdue(),
        own().needing_attention(),
        own().concern(PaymentConcern::Overdue),
    ] {
        assert_eq!(references(&inbox, filter).await, ["m2-late-0", "m2-late-1"]);
    }
    assert_eq!(
        references(&inbox, own().open()).await,
        ["m2-late-0", "m2-late-1", "m2-patient"]
    );
    assert!(
        found(&inbox, own().concern(PaymentConcern::Short))
            .await
            .is_empty()
    );
    let concerns = inbox.concerns(&Filter::new().account("m2")).await.unwrap();
    assert_eq!(
        Vec::from_iter(concerns.iter().map(|one| one.summary())),
        ["2 payments are overdue"]
    );
}

async fn money_that_came_first_or_in_another_currency_is_judged_too(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    receive(
        &inbox,
        [
            charge("c1", "order-1", 100),
            with(charge("c2", "order-2", 0), "money", "100 NGN"),
        ],
    )
    .await;
    assert_eq!(ledger.movements().await.len(), 2);
    inbox.expect(order("order-1", 100)).await.unwrap();
    inbox.expect(order("order-2", 100)).await.unwrap();
    let expected = [
        ("c1".to_owned(), Expectation::Met, true),
        ("c2".to_owned(), Expectation::OtherCurrency, false),
    ];
    assert_eq!(news(&ledger).await, expected);
    inbox.expect(order("order-1", 150)).await.unwrap();
    assert_eq!(
        news(&ledger).await,
        [("c1".to_owned(), Expectation::Short, false)]
    );
}

async fn a_connected_account_cannot_pay_the_platforms_order(db: Db) {
    let inbox = db.inbox().await;
    let connected = |payload: &Payload| {
        Ok(Vec::from_iter(
            read(payload).map(|one| one.with_connected_account(Some("a1"))),
        ))
    };
    inbox.map_payments(Mapping::new("acme", Proof::Signature, connected));
    let ledger = Ledger::subscribed(&inbox).await;
    inbox.expect(order("ours", 100)).await.unwrap();
    inbox
        .expect(order("theirs", 100).on_connected_account("a1"))
        .await
        .unwrap();
    receive(
        &inbox,
        [charge("c1", "ours", 100), charge("c2", "theirs", 100)],
    )
    .await;
    let expected = [
        ("c1".to_owned(), Expectation::None, false),
        ("c2".to_owned(), Expectation::Met, true),
    ];
    assert_eq!(news(&ledger).await, expected);
}

async fn any_reference_of_a_payment_meets_a_later_expectation(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    receive(
        &inbox,
        [charge("c1", "a-cart", 100), charge("c1", "order-77", 100)],
    )
    .await;
    ledger.changes().await;
    inbox.expect(order("order-77", 100)).await.unwrap();
    assert_eq!(
        news(&ledger).await,
        [("c1".to_owned(), Expectation::Met, true)]
    );
    assert_eq!(
        references(&inbox, PaymentFilter::new().reference("a-cart")).await,
        ["order-77"]
    );
    inbox.redact(&Filter::new()).await.unwrap();
    assert!(
        found(&inbox, PaymentFilter::new().reference("a-cart"))
            .await
            .is_empty()
    );
}

async fn an_order_is_not_fulfilled_again_by_a_retry_or_a_second_expectation(db: Db) {
    let (inbox, pool) = (open(&db).await, db.pool.clone());
    db.execute(LEDGER).await;
    let shipping = inbox.consumer("shipping").on_payment(move |job| {
        let pool = pool.clone();
        async move {
            with_pool!(pool, |pool| {
                let mut tx = pool.begin().await?;
                if job.fulfil(&mut tx).await? {
                    sqlx::query("INSERT INTO ledger VALUES ('shipped')")
                        .execute(&mut *tx)
                        .await?;
                }
                Ok(tx.commit().await?)
            })
        }
    });
    shipping.subscribe().await.unwrap();
    inbox.expect(order("order-77", 100)).await.unwrap();
    receive(&inbox, [charge("c1", "order-77", 100)]).await;
    shipping.drain().await.unwrap();
    inbox
        .expect(Expected::charge_with_id(Scope::new("acme"), "c1", usd(100)))
        .await
        .unwrap();
    receive(&inbox, [charge("c2", "order-77", 100)]).await;
    inbox
        .retry_including_done(&Filter::new().consumer("shipping"))
        .await
        .unwrap();
    assert!(shipping.drain().await.unwrap() > 1);
    assert_eq!(db.texts("SELECT entry FROM ledger").await, ["shipped"]);
}
