//! The JSON API, mounted in an application's router.

mod calls;
mod errors;
mod rights;

use axum::Router;
use http::Method;
use serde_json::{Value, json};
use tower_webhook::console::{Console, JsonApi};
use tower_webhook::inbox::{Inbox, Job, PaymentFilter};
use tower_webhook::payments::PaymentChange;

use crate::database::Db;
use crate::site::{Answer, Site};
use crate::world::{Merchant, World};

const DAY: &str = "2026-03-02T00:00:00Z";

/// A client of an API, which is under `/api`.
#[derive(Clone)]
struct Api(Site);

impl Api {
    async fn serve(api: JsonApi) -> Self {
        Self(Site::start(Router::new().nest_service("/api", api)).await)
    }

    async fn of(console: &Console) -> Self {
        Self::serve(JsonApi::new(console)).await
    }

    fn with(&self, name: &'static str, value: &str) -> Self {
        Self(self.0.with(name, value))
    }

    /// A GET if `body` is null, and otherwise a POST.
    async fn ask(&self, path: &str, body: &Value) -> Answer {
        let path = format!("/api{path}");
        match body {
            Value::Null => self.0.get(&path).await,
            body => {
                self.0
                    .with("content-type", "application/json")
                    .send(Method::POST, &path, body.to_string())
                    .await
            }
        }
    }

    async fn get(&self, path: &str) -> Value {
        self.ask(path, &Value::Null).await.is(200).json()
    }

    async fn post(&self, path: &str, body: Value) -> Value {
        self.ask(path, &body).await.is(200).json()
    }

    async fn list(&self, path: &str) -> Vec<Value> {
        self.get(path).await["data"].as_array().unwrap().clone()
    }
}

impl Answer {
    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(&self.text).expect(&self.text)
    }

    /// Checks that it is an error in RFC 9457's form.
    #[track_caller]
    fn fails_with(self, status: u16) -> Self {
        let answer = self.is(status);
        assert_eq!(answer.header("content-type"), "application/problem+json");
        let problem = answer.json();
        assert!(
            problem["status"] == status
                && problem["title"].is_string()
                && problem["detail"].is_string()
        );
        answer
    }
}

/// The console's two merchants, whose payments have been worked out too, and whose daily
/// comparisons have failed.
async fn world(db: Db) -> World {
    let world = World::new(db).await;
    book(&world.inbox).await;
    for Merchant { name, .. } in [&world.own, &world.rival] {
        let (span, error) = (
            json!({ "start": DAY, "end": DAY }),
            format!("{name}-order-77 could not be read"),
        );
        let run = json!({ "span": span, "ended_at": DAY, "outcome": { "Err": error } });
        let columns = "provider, environment, account, earliest, due_at, result";
        let row = format!("'paystack', 'production', '{name}', 0, 0, '{run}'");
        world
            .db
            .execute(&format!(
                "INSERT INTO webhook_comparisons ({columns}) VALUES ({row})"
            ))
            .await;
    }
    world
}

async fn book(inbox: &Inbox) {
    let ledger = inbox
        .consumer("ledger")
        .on_payment(async |_: Job<PaymentChange>| Ok(()));
    ledger.from_the_beginning().drain().await.unwrap();
}

async fn payment_of(world: &World, merchant: &Merchant) -> String {
    let filter = PaymentFilter::new().reference(format!("{}-order-77", merchant.name));
    world.inbox.payments(&filter, 1).await.unwrap()[0]
        .id()
        .to_string()
}

fn order(account: &str, reference: &str) -> Value {
    json!({
        "provider": "paystack", "account": account, "kind": "charge", "reference": reference,
        "amount": "2500.00", "currency": "NGN",
    })
}
