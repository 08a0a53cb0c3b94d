//! A loopback server that stands in for a provider's API, and what the tests of the clients share.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::extract::ConnectInfo;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::Value;
use tower_webhook::Timestamp;
use tower_webhook::inbox::{Inbox, Job, NewEvent, PaymentFilter, Poller, Worker};
use tower_webhook::payments::Attention;
use tower_webhook::providers::{PaymentEvent, Preset};
use tower_webhook::testing::Sender;

use crate::support::{Log, Server, ms};

#[derive(Clone, Debug)]
pub(crate) struct Call {
    /// From 0.
    pub(crate) number: usize,
    pub(crate) peer: SocketAddr,
    pub(crate) method: Method,
    pub(crate) path: String,
    pub(crate) query: HashMap<String, String>,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

pub(crate) struct StandIn {
    pub(crate) url: String,
    pub(crate) calls: Log<Call>,
}

pub(crate) async fn stand_in(
    answer: impl Fn(&Call) -> Response + Send + Sync + 'static,
) -> StandIn {
    let (calls, answer) = (Log::new(), Arc::new(answer));
    let log = calls.clone();
    let handler = async move |ConnectInfo(peer), method, uri: Uri, headers, body| {
        let query = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
            .into_owned()
            .collect();
        let call = Call {
            number: log.len(),
            peer,
            method,
            path: uri.path().to_owned(),
            query,
            headers,
            body,
        };
        log.push(call.clone());
        answer(&call)
    };
    StandIn {
        url: Server::start(Router::new().fallback(handler)).await.url,
        calls,
    }
}

pub(crate) fn reply(status: u16, body: impl ToString) -> Response {
    (StatusCode::from_u16(status).unwrap(), body.to_string()).into_response()
}

/// A provider's own examples, which are not part of this project, at the path in this variable.
pub(crate) fn published(variable: &str, file: &str) -> Option<Value> {
    let Some(folder) = std::env::var_os(variable) else {
        eprintln!("SKIPPED: {variable} is not set");
        return None;
    };
    Some(
        serde_json::from_slice(&std::fs::read(std::path::Path::new(&folder).join(file)).unwrap())
            .unwrap(),
    )
}

/// A span whose end is not a whole second.
pub(crate) fn march() -> Range<Timestamp> {
    "2026-03-01T00:00:00Z".parse().unwrap().."2026-03-31T00:00:00.5Z".parse().unwrap()
}

/// Verifies `body` as the preset's webhook, and stores it.
pub(crate) async fn deliver(inbox: &Inbox, preset: Preset, body: Value) {
    let sender = Sender::new(preset).unwrap();
    let delivery = sender
        .provider()
        .verify(&sender.body(body.to_string()).sign("/").unwrap())
        .unwrap();
    inbox.enqueue(NewEvent::from(&delivery)).await.unwrap();
}

/// Runs the provider's jobs, and gives their payments in sorted order.
pub(crate) async fn booked<E: PaymentEvent>(inbox: &Inbox, provider: &str) -> Vec<String> {
    let books = Log::new();
    let log = books.clone();
    let book = move |job: Job<E>| {
        let payment = job.event().payment().unwrap();
        let money = payment
            .money()
            .map_or("-".into(), |money| money.to_string());
        log.push(format!(
            "{} {} {} {money}",
            payment.kind(),
            payment.meaning(),
            payment.reference().unwrap_or("-")
        ));
        std::future::ready(Ok(()))
    };
    inbox.worker().on(provider, book).drain().await.unwrap();
    let mut books = books.get();
    books.sort();
    books
}

/// A consumer of payments.
pub(crate) struct Books {
    inbox: Inbox,
    worker: Worker,
    movements: Log<String>,
}

impl Books {
    pub(crate) async fn open(inbox: &Inbox) -> Self {
        let movements = Log::new();
        let log = movements.clone();
        let worker = inbox.consumer("books").on_payment(move |job| {
            for movement in job.event().movements() {
                log.push(format!("{} {}", movement.kind(), movement.money()));
            }
            std::future::ready(Ok(()))
        });
        worker.subscribe().await.unwrap();
        Self {
            inbox: inbox.clone(),
            worker,
            movements,
        }
    }

    /// Runs all that is due, and gives the new movements, sorted.
    pub(crate) async fn movements(&self) -> Vec<String> {
        let before = self.movements.len();
        self.worker.drain().await.unwrap();
        let mut movements = self.movements.get().split_off(before);
        movements.sort();
        movements
    }

    /// Reads the events, has `client` answer the questions that they raise, and gives the movements
    /// of both.
    pub(crate) async fn after_asking(&self, client: impl Poller) -> Vec<String> {
        let reconciler = self
            .inbox
            .reconciler()
            .poller(client)
            .quiet_for(Duration::ZERO)
            .rate_limit(1000, ms(1));
        let mut movements = self.movements().await;
        tokio::time::sleep(ms(5)).await;
        reconciler.drain().await.unwrap();
        movements.extend(self.movements().await);
        movements
    }

    pub(crate) async fn attention(&self) -> Vec<Attention> {
        let payments = self
            .inbox
            .payments(&PaymentFilter::new().needing_attention(), 100)
            .await
            .unwrap();
        payments
            .iter()
            .flat_map(|payment| payment.state().attention().to_vec())
            .collect()
    }
}
