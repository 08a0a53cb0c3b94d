//! An inbox with a day's orders, and one of everything that can need a person.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::routing::post;
use http::StatusCode;
use serde_json::{Value, json};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::task::block_in_place;
use tower::{Layer, ServiceExt};
use tower_webhook::WebhookLayer;
use tower_webhook::console::Console;
use tower_webhook::delivery::{Identity, Payload, Scope, Subject};
use tower_webhook::inbox::{
    Destination, Filter, Inbox, Job, JobError, NewEvent, Origin, PaymentFilter, PaymentId, Watch,
    Worker,
};
use tower_webhook::payments::{Expected, PaymentChange};
use tower_webhook::providers::{adyen, paystack, stripe};
use tower_webhook::testing::{Draft, Sender, Story};

use crate::database::Db;
use crate::site::{Site, by_headers};
use crate::world::HOSTILE;

pub(crate) const CUSTOMER: &str = "grace@example.com";
const KEY: &str = "whsec_YSBzZWNyZXQgZm9yIHRoZSBob29rcyBvbmx5";

pub(crate) struct Shop {
    pub(crate) db: Db,
    pub(crate) inbox: Inbox,
    workers: Vec<Worker>,
    /// Signs the requests that are refused.
    rotated: Sender,
    /// Reverifying stops at the sixth refusal until this has a permit.
    gate: Arc<Semaphore>,
}

fn charge(order: u32, email: &str) -> Value {
    let data = json!({
        "id": order, "status": "success", "reference": format!("order-{order}"), "amount": 250_000, "currency": "NGN",
        "receipt_email": email, "customer": { "id": 1, "email": email },
        "authorization": { "authorization_code": "AUTH_madeup0001" },
    });
    json!({ "event": "charge.success", "data": data })
}

fn refund(order: u32, status: &str) -> Value {
    let reference = format!("order-{order}");
    let data = json!({ "status": status, "transaction_reference": reference, "amount": "250000", "currency": "NGN" });
    json!({ "event": format!("refund.{status}"), "data": data })
}

async fn book(job: Job<PaymentChange>) -> Result<(), JobError> {
    match job.event().payment().reference() {
        Some("order-80") => Err(JobError::permanent("the books are closed")),
        _ => Ok(()),
    }
}

/// Answers as the event's own body says, and quotes its customer where an answer is cut.
async fn answer(body: String) -> (StatusCode, String) {
    match body.contains("unknown") {
        true => (
            StatusCode::UNPROCESSABLE_ENTITY,
            format!("no such sku{}{CUSTOMER}", " ".repeat(4096 - 25)),
        ),
        false => (
            StatusCode::INTERNAL_SERVER_ERROR,
            "the warehouse is offline".to_owned(),
        ),
    }
}

impl Shop {
    /// Orders 77 to 80, with a consumer of events and none of payments.
    pub(crate) async fn without_ledger(db: Db) -> Self {
        let inbox = db.inbox().await;
        let receipts = inbox
            .consumer("receipts")
            .on_any(async |_: Job<Value>| Ok(()));
        let workers = vec![receipts.providers(["stripe", "paystack", "adyen"])];
        workers[0].subscribe().await.unwrap();
        let (rotated, gate) = (
            Sender::new(paystack::PRESET).unwrap(),
            Arc::new(Semaphore::new(0)),
        );
        let shop = Self {
            db,
            inbox,
            workers,
            rotated,
            gate,
        };

        let stripe = Sender::new(stripe::PRESET).unwrap();
        let story = stripe
            .story(Story::PartlyRefunded)
            .reference("order-77")
            .amount("100 USD".parse().unwrap());
        for draft in story.drafts().unwrap() {
            shop.receive(&stripe, draft).await;
        }
        for body in [
            charge(78, CUSTOMER),
            refund(78, "processed"),
            refund(78, "pending"),
            charge(80, "a@b.test"),
        ] {
            shop.receive_paystack(&body).await;
        }
        let adyen = Sender::new(adyen::PRESET).unwrap();
        let item = json!({
            "pspReference": "PSP79", "merchantAccountCode": "Shop", "merchantReference": "order-79",
            "amount": { "currency": "EUR", "value": 4200 }, "eventCode": "AUTHORISATION", "success": "false",
        });
        let body =
            json!({ "live": "true", "notificationItems": [{ "NotificationRequestItem": item }] });
        shop.receive(&adyen, adyen.body(body.to_string())).await;
        shop.work().await;
        shop
    }

    /// Also has a ledger, orders 81 to 84, and expectations.
    pub(crate) async fn new(db: Db) -> Self {
        let mut shop = Self::without_ledger(db).await;
        let inbox = shop.inbox.clone();
        inbox.map_payments(adyen::payments(adyen::Capture::Automatic));
        shop.workers.push(
            inbox
                .consumer("ledger")
                .on_payment(book)
                .from_the_beginning(),
        );
        shop.workers[1].subscribe().await.unwrap();

        let expected = |provider, order, money: &str| {
            Expected::charge(
                Scope::new(provider).with_account("m1"),
                order,
                money.parse().unwrap(),
            )
        };
        for expected in [
            expected("stripe", "order-77", "100 USD"),
            expected("paystack", "order-82", "900 NGN").within(Duration::ZERO),
            expected("paystack", "order-83", "4000 NGN"),
            expected("paystack", "order-84", "700 NGN"),
        ] {
            inbox.expect(expected).await.unwrap();
        }
        shop.receive_paystack(&charge(83, "a@b.test")).await;
        shop.receive_unsigned(&charge(81, "a@b.test")).await;
        shop.work().await;
        shop
    }

    /// Also has failing deliveries, a look-alike, refusals, an abandoned watch and a comparison
    /// that differs.
    pub(crate) async fn in_trouble(db: Db) -> Self {
        let mut shop = Self::new(db).await;
        let (inbox, service) = (
            shop.inbox.clone(),
            Site::start(Router::new().fallback(answer)).await,
        );
        let hooks = inbox
            .consumer("hooks")
            .forward(Destination::new(&service.origin, KEY).unwrap());
        let audit = inbox
            .consumer("audit")
            .on_any(async |_: Job<Value>| Err(JobError::permanent("no auditor")));
        for worker in [hooks, audit] {
            let worker = worker.providers(["depot"]).max_attempts(1).concurrency(1);
            worker.subscribe().await.unwrap();
            shop.workers.push(worker);
        }
        for (number, sku) in ["known", "unknown", "known", "unknown", "unknown"]
            .into_iter()
            .enumerate()
        {
            let body = Payload::new(
                json!({ "sku": sku, "number": number, "email": CUSTOMER }).to_string(),
            );
            let identity = Identity::new().with_event(Some(format!("parcel.{number}")));
            inbox
                .enqueue(NewEvent::new(
                    Scope::new("depot").with_account("m1"),
                    body,
                    identity,
                ))
                .await
                .unwrap();
        }
        let two_days = 2 * 86_400_000_000_i64;
        shop.db
            .execute(&format!(
                "UPDATE webhook_events SET received_at = received_at - {two_days} WHERE name = 'parcel.0'"
            ))
            .await;

        let mut lookalike = charge(78, CUSTOMER);
        lookalike["data"]["receipt_email"] = json!("grace.h@example.org");
        lookalike["data"]["customer"]["email"] = json!("grace.h@example.org");
        shop.receive_paystack(&lookalike).await;

        let old_key = Sender::new(paystack::PRESET)
            .unwrap()
            .provider()
            .account("till");
        let layer = WebhookLayer::new(old_key).keep_refused(inbox.refusals());
        // Two are the customer's, and the last is a look-alike of the one before.
        let others = (100..=110)
            .map(|order| charge(order, "a@b.test"))
            .chain([charge(110, "c@d.test")]);
        for body in others.chain([charge(120, CUSTOMER), charge(121, CUSTOMER)]) {
            let request = shop.rotated.body(body.to_string()).request("/").unwrap();
            assert_eq!(
                layer
                    .layer(inbox.service())
                    .oneshot(request)
                    .await
                    .unwrap()
                    .status(),
                401
            );
        }
        inbox
            .watch(Watch::new(
                Scope::new("depot"),
                Subject::new("parcel", "lost"),
            ))
            .await
            .unwrap();
        shop.db
            .execute("UPDATE webhook_watches SET abandoned_at = created_at WHERE subject = 'lost'")
            .await;
        shop.add_comparison().await;
        shop.work().await;
        shop
    }

    /// As the daily comparison stores it. The inbox's tests run a real one.
    async fn add_comparison(&self) {
        let ngn = |amount: &str| json!({ "amount": amount, "currency": "NGN" });
        let there = json!({ "meaning": "settled", "confirmed": true, "amount": ngn("50.00"), "paid": ngn("50.00") });
        let difference = json!({ "difference": "missing_here", "kind": "charge", "id": "85", "there": there, "was_asked": true });
        let sum = |payments: u32, paid| json!({ "payments": payments, "paid": ngn(paid) });
        let found = json!({
            "compared": 4, "differences": 1, "unreadable": 0, "outside": 0, "overruled": 0, "first_differences": [difference],
            "totals": [{ "kind": "charge", "here": sum(3, "7500.00"), "there": sum(4, "7550.00") }],
        });
        let (start, end) = ("2026-03-01T00:00:00Z", "2026-03-02T00:00:00Z");
        let run = json!({ "span": { "start": start, "end": end }, "ended_at": end, "outcome": { "Ok": found } });
        self.db
            .execute(&format!(
                "INSERT INTO webhook_comparisons (provider, environment, account, earliest, due_at, differences, differed_at, result) \
                 VALUES ('paystack', 'production', 'm1', 0, 9000000000000000, 1, 1772409600000000, '{run}')"
            ))
            .await;
    }

    async fn receive(&self, sender: &Sender, draft: Draft) {
        let layer = WebhookLayer::new(sender.provider().account("m1"));
        assert!(
            layer
                .layer(self.inbox.service())
                .oneshot(draft.request("/").unwrap())
                .await
                .unwrap()
                .status()
                .is_success()
        );
    }

    pub(crate) async fn receive_paystack(&self, body: &Value) {
        let sender = Sender::new(paystack::PRESET).unwrap();
        self.receive(&sender, sender.body(body.to_string())).await;
    }

    /// Nothing shows that such an event is the provider's.
    async fn receive_unsigned(&self, body: &Value) {
        let (scope, identity) = (Scope::new("paystack").with_account("m1"), Identity::new());
        let identity = identity
            .with_event(body["event"].as_str())
            .with_reference(body["data"]["reference"].as_str());
        let event = NewEvent::new(scope, Payload::new(body.to_string()), identity);
        self.inbox
            .enqueue(event.with_origin(Origin::Application))
            .await
            .unwrap();
    }

    /// Says, unsigned, that more was paid.
    pub(crate) async fn claim_more_for(&self, order: u32) {
        let mut body = charge(order, "a@b.test");
        body["data"]["amount"] = json!(990_000);
        self.receive_unsigned(&body).await;
        self.work().await;
    }

    /// A large payment with a long and hostile reference, which holds the customer's address.
    pub(crate) async fn receive_hostile(&self) {
        let mut body = charge(99, CUSTOMER);
        body["data"]["reference"] = json!(format!("{HOSTILE} {CUSTOMER} {}", "W".repeat(300)));
        body["data"]["amount"] = json!(98_765_432_109_876_u64);
        self.receive_paystack(&body).await;
        self.work().await;
    }

    pub(crate) async fn receive_large_charge(&self, order: u32) {
        let mut body = charge(order, "a@b.test");
        body["data"]["metadata"] = json!({ "note": "x".repeat(100_000) });
        self.receive_paystack(&body).await;
    }

    /// A lost dispute, a large body, and a body that has no fields to mask.
    async fn receive_oddities(&self) {
        let stripe = Sender::new(stripe::PRESET).unwrap();
        let story = stripe
            .story(Story::Disputed)
            .reference("order-91")
            .amount("60 USD".parse().unwrap());
        let mut drafts = story.drafts().unwrap();
        // The dispute is still open.
        drafts.pop();
        for draft in drafts {
            self.receive(&stripe, draft).await;
        }
        self.receive_large_charge(92).await;
        let (note, identity) = (
            Payload::new("<note>for zoe@example.com</note>"),
            Identity::new(),
        );
        let note = NewEvent::new(
            Scope::new("courier"),
            note,
            identity.with_event(Some("note.left")),
        );
        self.inbox.enqueue(note).await.unwrap();
        self.work().await;
    }

    /// More failures than are counted, of which the first is `flood.first`.
    async fn flood(&self) {
        let failing = async |_: Job<Value>| Err(JobError::permanent("the sluice is shut"));
        let sluice = self.inbox.consumer("sluice").on("river", failing);
        sluice.subscribe().await.unwrap();
        for (name, numbers) in [("flood.first", 0..1), ("flood.more", 1..1100)] {
            let identity = Identity::new().with_event(Some(name));
            let event = |number| {
                NewEvent::new(
                    Scope::new("river"),
                    Payload::new(format!("[{number}]")),
                    identity.clone(),
                )
            };
            self.inbox.enqueue_all(numbers.map(event)).await.unwrap();
            sluice.drain().await.unwrap();
        }
    }

    pub(crate) async fn work(&self) {
        for worker in &self.workers {
            worker.drain().await.unwrap();
        }
    }

    pub(crate) async fn payment(&self, reference: &str) -> PaymentId {
        self.inbox
            .payments(&PaymentFilter::new().reference(reference), 1)
            .await
            .unwrap()[0]
            .id()
    }

    pub(crate) fn console(&self) -> Console {
        let gate = self.gate.clone();
        let till = self
            .rotated
            .provider()
            .account("till")
            .test_when(move |payload| {
                if payload.text("/data/reference").as_deref() == Some("order-105") {
                    drop(block_in_place(|| {
                        Handle::current().block_on(gate.acquire())
                    }));
                }
                false
            });
        Console::new(self.inbox.clone(), by_headers()).reverify_with([till])
    }

    pub(crate) async fn site(&self) -> Site {
        Site::of(self.console()).await
    }

    /// The console under `/ops`, one with a mask under `/masked`, and what a browser's test needs
    /// to let time pass.
    pub(crate) async fn stage(self) -> Site {
        let consoles = Router::new().nest_service("/ops", self.console());
        let consoles = consoles.nest_service("/masked", self.console().mask(["email"]));
        let shop = Arc::new(self);
        let (working, purging, receiving) = (shop.clone(), shop.clone(), shop.clone());
        let purge = async move || {
            _ = purging
                .inbox
                .purge(&Filter::new().provider("stripe"))
                .await
                .unwrap()
        };
        let (odd, flooded, resending) = (shop.clone(), shop.clone(), shop.clone());
        let controls = Router::new()
            .route(
                "/oddities",
                post(async move || odd.receive_oddities().await),
            )
            .route("/flood", post(async move || flooded.flood().await))
            .route(
                "/resend",
                post(async move || resending.receive_paystack(&charge(78, CUSTOMER)).await),
            )
            .route("/work", post(async move || working.work().await))
            .route(
                "/hostile",
                post(async move || receiving.receive_hostile().await),
            )
            .route("/purge", post(purge))
            .route(
                "/open-the-gate",
                post(async move || shop.gate.add_permits(1)),
            );
        Site::start(consoles.merge(controls)).await
    }
}
