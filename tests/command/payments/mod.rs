//! Payments, from `send --story` through `serve` to a ledger, and the `payments` command.

mod calls;
mod destination;
mod provider_file;
mod python;
mod reconcile;
mod stories;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::routing::post;
use serde_json::Value;
use tower_webhook::inbox::{Filter, State};
use tower_webhook::payments::Money;
use tower_webhook::providers::standard_webhooks;
use tower_webhook::{Decimal, Delivery, WebhookLayer};

use crate::database::Db;
use crate::harness::{Folder, Ran};
use crate::replica::{Replica, eventually};
use crate::serve::KEY;

/// A destination that verifies each request, and keeps its body.
struct Ledger {
    url: String,
    bodies: Arc<Mutex<Vec<Value>>>,
}

impl Ledger {
    async fn start() -> Self {
        let bodies = Arc::<Mutex<Vec<Value>>>::default();
        let kept = bodies.clone();
        let keep = async move |delivery: Delivery| {
            kept.lock().unwrap().push(delivery.payload().json().clone())
        };
        let app = Router::new()
            .route("/", post(keep))
            .layer(WebhookLayer::new(standard_webhooks::provider(KEY).unwrap()));
        Self {
            url: format!("http://{}", crate::support::serve(app).await),
            bodies,
        }
    }

    fn for_events(&self, name: &str) -> String {
        format!(
            "[[destination]]\nname = '{name}'\nurl = '{}'\nkey_env = 'LEDGER_SECRET'\n",
            self.url
        )
    }

    fn table(&self) -> String {
        self.for_events("ledger") + "payments = true\n"
    }

    fn bodies(&self) -> Vec<Value> {
        self.bodies.lock().unwrap().clone()
    }

    /// The movements of the payments whose `field` has this value, each once.
    fn movements(&self, field: &str, value: &str) -> Vec<Money> {
        let changes = self
            .bodies()
            .into_iter()
            .filter(|body| body["data"]["payment"][field] == value);
        let movements =
            changes.flat_map(|body| body["data"]["movements"].as_array().unwrap().clone());
        let by_id =
            movements.map(|one| (one["id"].to_string(), serde_json::from_value(one).unwrap()));
        by_id.collect::<BTreeMap<_, _>>().into_values().collect()
    }

    fn balance(&self, reference: &str) -> Decimal {
        self.movements("reference", reference)
            .into_iter()
            .map(Money::amount)
            .sum()
    }

    async fn reaches(&self, reference: &str, balance: &str) {
        let balance: Decimal = balance.parse().unwrap();
        eventually(&format!("{balance} for {reference}"), async || {
            self.balance(reference) == balance
        })
        .await;
    }
}

/// A folder in which each of these presets has its keys in a folder of its name.
fn with_keys(presets: &[&str]) -> Folder {
    let folder = Folder::with_secret();
    for preset in presets {
        let algorithm = if *preset == "afriex" {
            "--algorithm p256"
        } else {
            ""
        };
        folder
            .run(&format!(
                "keygen --provider {preset} --out {preset} {algorithm}"
            ))
            .ends(0, preset);
    }
    folder
}

/// A source on `/PROVIDER/ACCOUNT`.
fn source(provider: &str, account: &str) -> String {
    let key = if provider == "afriex" {
        "public.pem"
    } else {
        "secret.key"
    };
    format!(
        "[[source]]\npath = '/{provider}/{account}'\nprovider = '{provider}'\naccount = '{account}'\n\
         key_file = '{provider}/{key}'\nallow = '127.0.0.1'\n"
    )
}

/// Runs `send` against a [`source`].
fn send(replica: &Replica, provider: &str, account: &str, flags: &str) -> Ran {
    let (key, url) = (
        if provider == "afriex" {
            "private.pem"
        } else {
            "secret.key"
        },
        &replica.provider.url,
    );
    let call = format!(
        "send --provider {provider} --key-file {provider}/{key} {flags} {url}/{provider}/{account}"
    );
    replica.run(&call).ends(0, " ms")
}

/// Waits until every event has been read, and then until every change has been forwarded.
async fn settle(db: &Db) {
    let inbox = db.inbox().await;
    for filter in [
        Filter::new().consumer("@payments"),
        Filter::new().consumer("ledger"),
    ] {
        for state in [State::Waiting, State::Running, State::Waiting] {
            let unfinished = filter.clone().state(state);
            eventually("the end of the jobs", async || {
                inbox.list(&unfinished, 1).await.unwrap().is_empty()
            })
            .await;
        }
    }
    inbox.close().await;
}

/// One field of each payment that `payments list` gives, oldest first.
fn listed(replica: &Replica, filter: &str, field: &str) -> Value {
    let payments = replica
        .run(&format!("payments list --json {filter}"))
        .ends(0, "")
        .json();
    payments
        .iter()
        .rev()
        .map(|payment| payment[field].clone())
        .collect()
}
