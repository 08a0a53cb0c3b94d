//! A stand-in for Paystack's list of charges, which a test changes as it goes.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

#[derive(Clone, Default)]
pub(crate) struct Books(Arc<Mutex<Entries>>);

#[derive(Default)]
pub(crate) struct Entries {
    pub(crate) listed: Vec<Value>,
    /// What a question about one charge finds, before the list is searched.
    pub(crate) verified: Vec<Value>,
    /// How many more the list claims to have than it gives.
    pub(crate) withheld: usize,
    pub(crate) refuses_questions: bool,
    pub(crate) pages: usize,
    pub(crate) questions: Vec<String>,
    /// It runs before each page is cut.
    pub(crate) before_page: Option<fn(&mut Self)>,
}

/// It was paid on 2 March 2026, and its reference is `order-ID`.
pub(crate) fn charge(id: usize, status: &str, naira: u64) -> Value {
    json!({
        "id": id, "reference": format!("order-{id}"), "status": status, "amount": naira * 100, "currency": "NGN",
        "paid_at": (status == "success").then_some("2026-03-02T09:20:41.000Z"),
    })
}

pub(crate) fn webhook(charge: &Value) -> Value {
    json!({"event": "charge.success", "data": charge})
}

impl Books {
    pub(crate) fn entries(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap()
    }

    pub(crate) fn router(&self) -> Router {
        let nothing = Json(json!({"status": true, "data": [], "meta": {"total": 0}}));
        let charges = Router::new()
            .route("/transaction", get(list))
            .route("/transaction/verify/{reference}", get(verify));
        charges.fallback(get(nothing)).with_state(self.clone())
    }

    /// Lists one charge that agrees, one of each difference but `missing_there`, and an attempt
    /// that was never paid. Returns the charges whose webhooks came, of which the list lacks one.
    pub(crate) fn disagree(&self) -> Vec<Value> {
        self.entries().listed = vec![
            charge(1, "success", 100),
            charge(2, "success", 150),
            charge(3, "failed", 300),
            charge(4, "success", 400),
            charge(6, "abandoned", 600),
        ];
        [1, 2, 3, 5]
            .map(|id| charge(id, "success", id as u64 * 100))
            .into()
    }
}

async fn list(
    State(books): State<Books>,
    Query(query): Query<HashMap<String, String>>,
) -> Json<Value> {
    let mut entries = books.entries();
    entries.pages += 1;
    entries
        .before_page
        .into_iter()
        .for_each(|change| change(&mut entries));
    let [page, size] = ["page", "perPage"].map(|name| query[name].parse::<usize>().unwrap());
    let (items, total) = (
        entries.listed.chunks(size).nth(page - 1),
        entries.listed.len() + entries.withheld,
    );
    Json(json!({"status": true, "data": items.unwrap_or_default(), "meta": {"total": total}}))
}

async fn verify(
    State(books): State<Books>,
    Path(reference): Path<String>,
) -> (StatusCode, Json<Value>) {
    let mut entries = books.entries();
    entries.questions.push(reference.clone());
    let refusal = |message| {
        (
            StatusCode::BAD_REQUEST,
            Json(json!({"status": false, "message": message})),
        )
    };
    match entries
        .verified
        .iter()
        .chain(&entries.listed)
        .find(|charge| charge["reference"] == reference)
    {
        _ if entries.refuses_questions => refusal("Invalid parameter"),
        Some(charge) => (
            StatusCode::OK,
            Json(json!({"status": true, "data": charge})),
        ),
        None => refusal("Transaction reference not found."),
    }
}
