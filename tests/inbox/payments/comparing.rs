//! Comparing the payments with a provider's list, and mending them from it.

#[path = "../../support/books.rs"]
mod books;

use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;
use tower_webhook::Timestamp;
use tower_webhook::delivery::{Environment, Identity, Payload};
use tower_webhook::inbox::{
    Comparison, Discrepancy, Filter, Inbox, Origin, Question, StoredComparison,
};
use tower_webhook::payments::{Mapping, PaymentKind, Proof, Report, Tiebreak};
use tower_webhook::providers::api::{self, Api, ApiError, Fetched, Json, List, Request, Transport};
use tower_webhook::providers::paystack::api::Client;
use tower_webhook::providers::{ApiErrorKind, paystack};

use self::books::{Books, charge, webhook};
use super::{Ledger, new_event, read, receive, refund, with};
use crate::concerns::OnCall;
use crate::database::Db;
use crate::stand_in::{deliver, march, reply, stand_in};
use crate::support::*;

on_both_databases!(
    every_difference_is_found_and_nothing_is_changed,
    a_payment_at_the_edge_of_the_span_is_no_difference,
    nothing_is_said_to_agree_that_was_not_compared,
    waiting_for_the_reader_costs_the_same_behind_any_backlog,
    a_list_that_shifts_and_changes_counts_each_payment_once,
    a_backfill_mends_what_it_can_and_reports_the_rest,
    a_list_that_lags_takes_no_money_back,
    a_backfill_without_payments_compares_the_stored_events,
    without_payments_a_paid_charge_that_has_no_webhook_is_missing,
    without_payments_a_daily_run_that_agrees_has_not_failed,
    items_without_webhooks_are_joined_and_stored_only_if_they_are_news,
    one_replica_compares_each_day_and_a_difference_stays_until_it_ends,
    a_difference_is_a_concern_until_a_backfill_has_mended_it,
);

struct Shop {
    inbox: Inbox,
    books: Books,
    client: Client,
    ledger: Ledger,
}

async fn paystack(books: &Books) -> Client {
    Client::production("sk_live_1")
        .unwrap()
        .base_url(&Server::start(books.router()).await.url)
        .unwrap()
}

async fn hear_of(inbox: &Inbox, charges: impl IntoIterator<Item = Value>) {
    for charge in charges {
        deliver(inbox, paystack::PRESET, webhook(&charge)).await;
    }
}

impl Shop {
    async fn open(db: &Db) -> Self {
        let (inbox, books) = (db.inbox().await, Books::default());
        Self {
            client: paystack(&books).await,
            ledger: Ledger::subscribed(&inbox).await,
            inbox,
            books,
        }
    }

    async fn book(&self, charges: impl IntoIterator<Item = Value>) {
        hear_of(&self.inbox, charges).await;
        self.ledger.changes().await;
    }

    async fn compare(&self) -> Result<Comparison, ApiError> {
        self.client.compare(&self.inbox, march()).run().await
    }
}

fn lines(found: &Comparison) -> Vec<String> {
    let line = |one: &Discrepancy| format!("{} {}", one.difference(), one.id().unwrap());
    found.first_differences().iter().map(line).collect()
}

fn totals(found: &Comparison) -> Vec<String> {
    let sums = found
        .totals()
        .iter()
        .flat_map(|total| [total.here(), total.there()]);
    sums.map(|sum| format!("{} for {}", sum.payments(), sum.paid()))
        .collect()
}

async fn events(inbox: &Inbox) -> usize {
    inbox.list(&Filter::new(), 1000).await.unwrap().len()
}

async fn every_difference_is_found_and_nothing_is_changed(db: Db) {
    let shop = Shop::open(&db).await;
    shop.book(shop.books.disagree()).await;
    shop.books
        .entries()
        .listed
        .push(with(charge(7, "success", 7), "currency", "USD"));
    let (before, mut seen, mut compared) = (events(&shop.inbox).await, Vec::new(), 0);
    let compare = shop
        .client
        .compare(&shop.inbox, march())
        .on_progress(|progress| compared = progress.compared());
    let found = compare
        .on_difference(|one| seen.push(one.clone()))
        .run()
        .await
        .unwrap();

    let expected = [
        "amount_differs 2",
        "status_differs 3",
        "missing_here 4",
        "missing_here 7",
        "missing_there 5",
    ];
    assert_eq!(lines(&found), expected);
    assert_eq!(
        (found.first_differences(), found.agrees(), compared),
        (&seen[..], false, 7)
    );
    let paid =
        [seen[0].here(), seen[0].there()].map(|side| side.unwrap().paid().unwrap().to_string());
    assert_eq!(
        (paid, seen[0].reference()),
        (["200.00 NGN".into(), "150.00 NGN".into()], Some("order-2"))
    );
    assert_eq!(
        totals(&found),
        [
            "4 for 1100.00 NGN",
            "3 for 650.00 NGN",
            "0 for 0.00 USD",
            "1 for 7.00 USD"
        ]
    );
    assert!(seen[4].was_asked() && shop.books.entries().questions == ["order-5"]);
    assert_eq!(
        (events(&shop.inbox).await, shop.ledger.changes().await.len()),
        (before, 0)
    );

    let other = shop
        .client
        .clone()
        .account("m2")
        .compare(&shop.inbox, march())
        .run()
        .await
        .unwrap();
    assert_eq!(
        lines(&other),
        [
            "missing_here 1",
            "missing_here 2",
            "missing_here 4",
            "missing_here 7"
        ]
    );
}

async fn a_payment_at_the_edge_of_the_span_is_no_difference(db: Db) {
    let shop = Shop::open(&db).await;
    let in_april = |id| {
        with(
            charge(id, "success", 10),
            "paid_at",
            "2026-04-01T00:00:02.000Z",
        )
    };
    // The first was begun in March, and the second in February. The third has nothing to do with
    // March.
    shop.book([in_april(1), charge(2, "success", 20), in_april(3)])
        .await;
    shop.books.entries().listed.push(in_april(1));
    shop.books.entries().verified.push(charge(2, "success", 20));
    let found = shop.compare().await.unwrap();
    assert_eq!(
        (found.agrees(), found.outside(), totals(&found)),
        (true, 1, vec!["1 for 10.00 NGN".into(); 2])
    );

    shop.books.entries().verified[0] = charge(2, "failed", 20);
    assert_eq!(lines(&shop.compare().await.unwrap()), ["status_differs 2"]);

    shop.book((4..10).map(|id| charge(id, "success", 1))).await;
    shop.books.entries().refuses_questions = true;
    shop.books.entries().questions.clear();
    let found = shop.compare().await.unwrap();
    assert_eq!(
        (found.differences(), shop.books.entries().questions.len()),
        (7, 3)
    );
    assert!(
        found
            .first_differences()
            .iter()
            .all(|one| one.there().is_none() && !one.was_asked())
    );
}

async fn nothing_is_said_to_agree_that_was_not_compared(db: Db) {
    let (inbox, books) = (db.inbox().await, Books::default());
    let error = paystack(&books)
        .await
        .compare(&inbox, march())
        .run()
        .await
        .unwrap_err();
    assert!(
        error.kind() == ApiErrorKind::Inbox
            && error.to_string().contains("no consumer of payments"),
        "{error}"
    );

    let shop = Shop::open(&db).await;
    hear_of(&shop.inbox, [charge(1, "success", 1)]).await;
    let error = shop.compare().await.unwrap_err();
    assert!(
        error.kind() == ApiErrorKind::Incomplete && error.to_string().contains("wait to be read"),
        "{error}"
    );

    shop.ledger.changes().await;
    shop.books.entries().listed.push(charge(1, "success", 1));
    assert!(shop.compare().await.unwrap().agrees());
    shop.books.entries().withheld = 1;
    assert_eq!(
        shop.compare().await.unwrap_err().kind(),
        ApiErrorKind::Incomplete
    );
    shop.books.entries().withheld = 0;
    shop.books
        .entries()
        .listed
        .push(json!({"id": 2, "amount": "plenty"}));
    let found = shop.compare().await.unwrap();
    assert_eq!(
        (found.agrees(), found.differences(), found.unreadable()),
        (false, 0, 1)
    );
}

async fn waiting_for_the_reader_costs_the_same_behind_any_backlog(db: Db) {
    let client = paystack(&Books::default()).await;
    db.unmetered(async |inbox| drop(Ledger::subscribed(inbox).await))
        .await;
    let mut work = Vec::new();
    for rows in [2_000, 38_000] {
        db.fill(rows, &[("provider", "'paystack'"), ("subject", "NULL")])
            .await;
        db.execute_unmetered(
            "UPDATE webhook_jobs SET consumer = '@payments', queue = '@payments' || queue WHERE consumer = ''",
        )
        .await;
        let compare = async |inbox: &Inbox| {
            assert_eq!(
                client
                    .compare(inbox, march())
                    .run()
                    .await
                    .unwrap_err()
                    .kind(),
                ApiErrorKind::Incomplete
            );
        };
        work.push(db.work_of(compare).await);
    }
    assert!(work[1] < work[0] * 4, "{work:?}");
}

async fn a_list_that_shifts_and_changes_counts_each_payment_once(db: Db) {
    let shop = Shop::open(&db).await;
    shop.books.entries().listed = (1..=350)
        .map(|id| charge(id, if id < 3 { "abandoned" } else { "success" }, 1))
        .collect();
    // That hides the first item of the second page, and pays a charge that has been read.
    shop.books.entries().before_page = Some(|entries| {
        if entries.pages == 2 {
            entries.listed.remove(0);
            entries.listed[0] = charge(2, "success", 1);
        }
    });
    let found = shop.compare().await.unwrap();
    assert_eq!(
        (
            found.compared(),
            found.differences(),
            found.first_differences().len()
        ),
        (350, 349, 100)
    );
    assert_eq!(totals(&found), ["0 for 0.00 NGN", "349 for 349.00 NGN"]);

    shop.client
        .backfill(&shop.inbox, march())
        .run()
        .await
        .unwrap();
    shop.books.entries().listed.drain(..300);
    let found = shop.compare().await.unwrap();
    assert_eq!(
        (found.differences(), shop.books.entries().questions.len()),
        (300, 300)
    );
}

async fn a_backfill_mends_what_it_can_and_reports_the_rest(db: Db) {
    let shop = Shop::open(&db).await;
    shop.book(shop.books.disagree()).await;
    let done = shop
        .client
        .backfill(&shop.inbox, march())
        .run()
        .await
        .unwrap();
    let found = done.comparison().unwrap();
    assert_eq!(
        (lines(found), found.overruled(), done.has_payments()),
        (vec!["missing_there 5".into()], 2, true)
    );
    // No worker has run since, so the backfill has read its own events.
    assert_eq!(lines(&shop.compare().await.unwrap()), ["missing_there 5"]);
    let movements = shop.ledger.movements().await;
    assert_eq!(
        movements,
        [
            "order-2 charge -50.00",
            "order-3 charge -300.00",
            "order-4 charge 400.00"
        ]
    );

    // The charge that was new is a duplicate now, whose answer is kept once.
    let before = events(&shop.inbox).await + 1;
    shop.client
        .backfill(&shop.inbox, march())
        .run()
        .await
        .unwrap();
    shop.client
        .backfill(&shop.inbox, march())
        .run()
        .await
        .unwrap();
    assert_eq!(
        (shop.ledger.changes().await.len(), events(&shop.inbox).await),
        (0, before)
    );
}

async fn a_list_that_lags_takes_no_money_back(db: Db) {
    let shop = Shop::open(&db).await;
    shop.book([charge(1, "success", 10)]).await;
    shop.books.entries().listed.push(charge(1, "abandoned", 10));
    shop.books.entries().verified.push(charge(1, "success", 10));
    let done = shop
        .client
        .backfill(&shop.inbox, march())
        .run()
        .await
        .unwrap();
    assert!(done.comparison().unwrap().agrees() && shop.ledger.movements().await.is_empty());
}

async fn a_backfill_without_payments_compares_the_stored_events(db: Db) {
    let (inbox, books) = (db.inbox().await, Books::default());
    hear_of(&inbox, books.disagree()).await;
    let client = paystack(&books).await;
    for stored in [1, 0] {
        let done = client.backfill(&inbox, march()).run().await.unwrap();
        assert_eq!((done.stored(), done.has_payments()), (stored, false));
        assert_eq!(
            lines(done.comparison().unwrap()),
            ["amount_differs 2", "status_differs 3"]
        );
    }
}

async fn without_payments_a_paid_charge_that_has_no_webhook_is_missing(db: Db) {
    let (inbox, books) = (db.inbox().await, Books::default());
    hear_of(&inbox, [charge(1, "success", 10)]).await;
    let being_refunded = [1, 2].map(|id| charge(id, "reversal-pending", 10));
    books.entries().listed.extend(being_refunded);
    let client = paystack(&books).await;
    let done = client.backfill(&inbox, march()).run().await.unwrap();
    assert_eq!(lines(done.comparison().unwrap()), ["missing_here 2"]);
}

async fn without_payments_a_daily_run_that_agrees_has_not_failed(db: Db) {
    let (inbox, books) = (db.inbox().await, Books::default());
    let has_run = eventually(async || !inbox.comparisons().await.unwrap().is_empty());
    let client = paystack(&books).await;
    client.reconcile_daily(&inbox, has_run).await.unwrap();
    let last = inbox.comparisons().await.unwrap().remove(0);
    assert_eq!((last.error(), last.needs_attention()), (None, false));
}

/// A provider whose one list has attempts and refunds, none of which has a webhook's key.
struct Acme;

impl Api for Acme {
    async fn confirm(&self, _: &Transport, _: &Question) -> Result<Vec<Fetched>, ApiError> {
        Ok(Vec::new())
    }

    fn lists(&self) -> Vec<List> {
        let answer = |item: &Json| {
            Ok(vec![Fetched::answer(
                Payload::new(item.to_string()),
                |_| Identity::new(),
            )])
        };
        let list = List::of_payments(&[PaymentKind::Charge], answer, |page| {
            Request::get(&["all"]).query("at", page.offset())
        });
        vec![list.page_size(1)]
    }
}

async fn items_without_webhooks_are_joined_and_stored_only_if_they_are_news(db: Db) {
    let (inbox, paid) = (db.inbox().await, super::charge);
    let retryable = |report: Report| report.with_tiebreak(Tiebreak::Success);
    inbox.map_payments(Mapping::new("acme", Proof::Signature, move |body| {
        Ok(Vec::from_iter(read(body).map(retryable)))
    }));
    let ledger = Ledger::subscribed(&inbox).await;
    // The list has no payouts. The last is unconfirmed.
    receive(
        &inbox,
        [
            paid("old", "a", 50),
            with(paid("p1", "b", 5), "kind", "payout"),
        ],
    )
    .await;
    inbox
        .enqueue(new_event("", &paid("c4", "e", 9), Origin::Application))
        .await
        .unwrap();
    ledger.changes().await;
    let items = [
        with(paid("c2", "c", 20), "alias", "intent"),
        refund("r1", "old", 5),
        with(
            with(paid("c1", "c", 20), "alias", "intent"),
            "status",
            "failed",
        ),
        with(paid("c3", "d", 30), "status", "failed"),
        with(paid("c4", "e", 9), "status", "failed"),
    ];
    let api = stand_in(move |call| {
        reply(
            200,
            json!({"data": Vec::from_iter(items.get(call.query["at"].parse::<usize>().unwrap()))}),
        )
    })
    .await;
    let client = api::Client::new(
        "acme",
        Environment::Production,
        Transport::new(&api.url).unwrap(),
        Acme,
    );
    let span = Timestamp::UNIX_EPOCH..Timestamp::MAX;

    let found = client.compare(&inbox, span.clone()).run().await.unwrap();
    assert_eq!(lines(&found), ["missing_here c1", "amount_differs old"]);
    for stored in [4, 0] {
        let done = client.backfill(&inbox, span.clone()).run().await.unwrap();
        assert_eq!(
            (done.stored(), done.comparison().unwrap().agrees()),
            (stored, true)
        );
    }
    assert_eq!(
        ledger.movements().await,
        ["a refund -5.00", "c charge 20.00"]
    );
}

/// Runs two replicas until a comparison has ended after `last`.
async fn next_day(db: &Db, shop: &Shop, last: Option<&StoredComparison>) -> StoredComparison {
    db.execute("UPDATE webhook_comparisons SET due_at = 0")
        .await;
    let (stop, other) = (CancellationToken::new(), db.inbox().await);
    let ended = async {
        let _stop = stop.drop_guard_ref();
        let newest = async || shop.inbox.comparisons().await.unwrap().pop();
        eventually(async || {
            newest().await.map(|one| one.ended_at()) > last.map(StoredComparison::ended_at)
        })
        .await;
        newest().await.unwrap()
    };
    let replica = async |inbox| {
        shop.client
            .reconcile_daily(inbox, stop.cancelled())
            .await
            .unwrap()
    };
    tokio::join!(replica(&shop.inbox), replica(&other), ended).2
}

async fn one_replica_compares_each_day_and_a_difference_stays_until_it_ends(db: Db) {
    let (shop, began) = (Shop::open(&db).await, Timestamp::now());
    let today = with(charge(1, "success", 10), "paid_at", Value::Null);
    shop.book([today.clone()]).await;
    shop.books.entries().listed.push(charge(2, "success", 20));

    let first = next_day(&db, &shop, None).await;
    let found = first.comparison().unwrap();
    assert_eq!(
        (lines(found), shop.books.entries().pages),
        (vec!["missing_there 1".into()], 1)
    );
    assert!(first.needs_attention() && found.first_differences()[0].reference().is_none());
    // Whatever was paid before the inbox began has been booked without it.
    assert!(first.span().start.as_second() >= began.as_second());
    assert_eq!(shop.ledger.movements().await, ["order-2 charge 20.00"]);

    shop.books.entries().withheld = 1;
    let failed = next_day(&db, &shop, Some(&first)).await;
    assert!(failed.needs_attention() && failed.error().unwrap().contains("fell short"));
    let concerns = crate::concerns::status(&shop.inbox, &Filter::new()).await;
    assert_eq!(
        concerns,
        ["differences 1", "failed_comparison 1"],
        "a failure mends nothing"
    );

    shop.books.entries().withheld = 0;
    shop.books.entries().listed.push(today);
    let last = next_day(&db, &shop, Some(&failed)).await;
    assert_eq!(
        (last.needs_attention(), last.span().start),
        (false, first.span().start)
    );
}

async fn a_difference_is_a_concern_until_a_backfill_has_mended_it(db: Db) {
    let shop = Shop::open(&db).await;
    let today = with(charge(1, "success", 10), "paid_at", Value::Null);
    shop.book([today.clone()]).await;
    let first = next_day(&db, &shop, None).await;

    let others = Books::default();
    others.entries().withheld = 1;
    let (client, stop) = (
        paystack(&others).await.account("m2"),
        CancellationToken::new(),
    );
    let compare_others = async |count| {
        let has_ended = async || {
            let all = shop.inbox.comparisons().await.unwrap();
            all.len() == 2 && all[1].error().iter().count() == count
        };
        tokio::select! {
            _ = client.reconcile_daily(&shop.inbox, stop.cancelled()) => panic!(),
            () = eventually(has_ended) => {}
        }
    };
    compare_others(1).await;
    let on_call = OnCall::hears_of(&db, &["differences 1", "failed_comparison 1"]).await;

    shop.books.entries().listed.push(today);
    shop.client
        .backfill(&shop.inbox, march())
        .run()
        .await
        .unwrap();
    others.entries().withheld = 0;
    db.execute("UPDATE webhook_comparisons SET due_at = 0 WHERE account = 'm2'")
        .await;
    compare_others(0).await;
    let ended = async || shop.inbox.comparisons().await.unwrap()[0].ended_at() > first.ended_at();
    tokio::select! {
        _ = shop.client.reconcile_daily(&shop.inbox, stop.cancelled()) => panic!(),
        () = eventually(ended) => {}
    }
    on_call.hears_that_all_has_ended().await;
}
