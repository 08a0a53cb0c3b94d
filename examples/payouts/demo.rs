//! Plays a bad day at Afriex against the application, on loopback and in a temporary folder.

use std::time::Duration;

use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::time::{sleep, timeout};
use tower::BoxError;
use tower_webhook::WebhookLayer;
use tower_webhook::delivery::{Environment, Scope};
use tower_webhook::inbox::{ConsumerStatus, Inbox, State};
use tower_webhook::payments::Expected;
use tower_webhook::providers::afriex::{self, api::Client};
use tower_webhook::testing::{Draft, Sender};

use crate::App;
use crate::books::Payout;

/// The customer of the sample events.
const CUSTOMER: &str = "65f0000000000000000000c1";
/// The payout whose webhooks never come.
const SILENT: u32 = 3;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Books,
    Console,
}

pub(crate) async fn play(ending: Ending) -> Result<(), BoxError> {
    run(&tempfile::tempdir()?, ending).await.map(drop)
}

async fn print_books(app: &App) -> Result<(), BoxError> {
    for (title, lines) in books(app).await? {
        println!("\n{title}\n  {}", lines.join("\n  "));
    }
    Ok(())
}

async fn run(folder: &TempDir, ending: Ending) -> Result<App, BoxError> {
    let app = App::open(&format!(
        "sqlite://{}",
        folder.path().join("payouts.db").display()
    ))
    .await?;
    let api = Client::production("demo key")?.base_url(&stand_in_api().await?)?;
    for number in 1..=5 {
        order_payout(&app, number).await?;
    }

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let afriex = Afriex {
        sender: Sender::new(afriex::PRODUCTION)?,
        inbox: app.inbox.clone(),
        client: reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .build()?,
        url: format!("http://{}/hooks/afriex", listener.local_addr()?),
    };
    let layer = WebhookLayer::new(afriex.sender.provider().allow(["127.0.0.1"])?);
    let layer = if ending == Ending::Console {
        layer
    } else {
        layer.without_hints()
    };
    let reconciler = app
        .inbox
        .reconciler()
        .poller(api)
        .quiet_for(Duration::from_secs(1));

    let day = async {
        timeout(Duration::from_secs(60), afriex.bad_day()).await??;
        print_books(&app).await?;
        if ending == Ending::Console {
            crate::tour::serve(&afriex, &app.inbox).await
        } else {
            Ok(())
        }
    };
    let mut outcome = Ok(());
    app.run(
        listener,
        layer,
        Environment::Production,
        Some(reconciler),
        async { outcome = day.await },
    )
    .await?;
    outcome.map(|()| app)
}

/// What the application does once Afriex has accepted a payout and named its transaction.
async fn order_payout(app: &App, number: u32) -> Result<(), BoxError> {
    let (id, money) = (
        format!("tx-{number}"),
        format!("{} NGN", number * 1000).parse()?,
    );
    let mut tx = app.pool.begin().await?;
    Payout(Some(&id))
        .insert(&mut tx, &format!("payout-{number}"), CUSTOMER)
        .await?;
    // This also has Afriex asked if no webhook comes.
    app.inbox
        .expect_in(
            &mut tx,
            Expected::payout_with_id(Scope::new("afriex"), &id, money),
        )
        .await?;
    Ok(tx.commit().await?)
}

pub(crate) struct Afriex {
    pub(crate) sender: Sender,
    inbox: Inbox,
    client: reqwest::Client,
    url: String,
}

impl Afriex {
    async fn bad_day(&self) -> Result<(), BoxError> {
        let update =
            |number, status, minute| updated(&self.sender, transaction(number, status, minute));
        println!("Afriex sends");
        self.send(
            "the customer's details",
            self.sender.event("CUSTOMER.UPDATED"),
        )
        .await?;
        self.send("payout-1 IN_REVIEW", update(1, "IN_REVIEW", 1))
            .await?;
        for what in ["payout-1 SUCCESS", "the same again", "and again"] {
            self.send(what, update(1, "SUCCESS", 2)).await?;
        }
        self.send("payout-2 SUCCESS", update(2, "SUCCESS", 2))
            .await?;
        self.send("payout-2 REFUNDED", update(2, "REFUNDED", 9))
            .await?;
        self.send("payout-2 SUCCESS, late", update(2, "SUCCESS", 3))
            .await?;
        println!("  ---  nothing about payout-{SILENT}");
        self.send("payout-4 RETRY", update(4, "RETRY", 1)).await?;
        self.send("payout-4 UNKNOWN", update(4, "UNKNOWN", 2))
            .await?;
        self.send("payout-4 FAILED", update(4, "FAILED", 3)).await?;
        let forger = Sender::new(afriex::PRODUCTION)?;
        self.send(
            "payout-5 SUCCESS, forged",
            updated(&forger, transaction(5, "SUCCESS", 2)),
        )
        .await?;
        self.send(
            "payout-5 SUCCESS, for another amount",
            update(5, "SUCCESS", 2).set("/data/destinationAmount", "5"),
        )
        .await?;
        self.send(
            "a payment method is deleted",
            self.sender.event("PAYMENT_METHOD.DELETED"),
        )
        .await?;

        // A watch ends only after its event is stored.
        while self
            .inbox
            .stats()
            .await?
            .provider("afriex")
            .is_some_and(|afriex| afriex.watches() > 0)
        {
            sleep(Duration::from_millis(50)).await;
        }
        self.until_handled().await
    }

    /// In life, a payout's events are minutes apart.
    async fn until_handled(&self) -> Result<(), BoxError> {
        let is_busy = |consumer: &ConsumerStatus| {
            consumer.jobs(State::Waiting) + consumer.jobs(State::Running) > 0
        };
        while self.inbox.consumers().await?.iter().any(is_busy) {
            sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }

    pub(crate) async fn send(&self, what: &str, draft: Draft) -> Result<(), BoxError> {
        let (head, body) = draft.sign(&self.url)?.into_parts();
        let response = self
            .client
            .post(&self.url)
            .headers(head.headers)
            .body(body)
            .send()
            .await?;
        println!("  {}  {what}", response.status().as_u16());
        self.until_handled().await
    }
}

pub(crate) fn updated(signer: &Sender, transaction: Value) -> Draft {
    signer
        .event("TRANSACTION.UPDATED")
        .set("/data", transaction)
}

pub(crate) fn transaction(number: u32, status: &str, minute: u32) -> Value {
    json!({
        "transactionId": format!("tx-{number}"), "merchantReference": format!("payout-{number}"),
        "status": status, "type": "WITHDRAW", "customerId": CUSTOMER,
        "sourceAmount": number.to_string(), "sourceCurrency": "USD",
        "destinationAmount": (number * 1000).to_string(), "destinationCurrency": "NGN",
        "createdAt": "2026-03-02T09:00:00.000Z", "updatedAt": format!("2026-03-02T09:{minute:02}:00.000Z"),
    })
}

/// Afriex's API, which knows that the silent payout has settled. Returns its address.
async fn stand_in_api() -> Result<String, BoxError> {
    let answer = async |Path(id): Path<String>| {
        if id == format!("tx-{SILENT}") {
            (
                StatusCode::OK,
                Json(json!({ "data": transaction(SILENT, "SUCCESS", 2) })),
            )
        } else {
            (
                StatusCode::NOT_FOUND,
                Json(json!({ "error": "Business transaction not found" })),
            )
        }
    };
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    tokio::spawn(
        axum::serve(
            listener,
            Router::new().route("/api/v1/transaction/{id}", get(answer)),
        )
        .into_future(),
    );
    Ok(url)
}

async fn books(app: &App) -> sqlx::Result<[(&'static str, Vec<String>); 5]> {
    let lines = |sql: &'static str| sqlx::query_scalar(sql).fetch_all(&app.pool);
    let payouts = "SELECT format('%s  %s', reference, status) FROM payouts ORDER BY reference";
    let customers = "SELECT format('%s%s', name, iif(needs_payment_method, ', needs a payment method', '')) FROM customers";
    let outbox =
        "SELECT format('%-10s  %s', iif(recipient = 'operations', recipient, 'customer'), message)
                  FROM outbox ORDER BY 1";
    let entries =
        "SELECT format('%s  %8s %s', reference, amount, currency) FROM ledger JOIN payouts USING (transaction_id)
                   WHERE account = ? ORDER BY reference, id";
    let entries = |account| {
        sqlx::query_scalar(entries)
            .bind(account)
            .fetch_all(&app.pool)
    };
    Ok([
        ("Payouts", lines(payouts).await?),
        ("Customers", lines(customers).await?),
        ("Outbox", lines(outbox).await?),
        ("Suspense", entries("suspense").await?),
        ("Ledger", entries("payouts").await?),
    ])
}

#[tokio::test(flavor = "multi_thread")]
async fn the_books_are_right_after_a_bad_day() -> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let app = run(&folder, Ending::Books).await?;
    let [payouts, customers, outbox, suspense, ledger] = books(&app).await?.map(|(_, lines)| lines);
    assert_eq!(
        payouts,
        [
            "payout-1  settled",
            "payout-2  refunded",
            "payout-3  settled",
            "payout-4  failed",
            "payout-5  settled"
        ]
    );
    assert_eq!(customers, ["Ada Example, needs a payment method"]);
    assert_eq!(
        outbox,
        [
            "customer    A payment method was removed. Please check your payout details.",
            "customer    Your payout payout-1 has arrived.",
            "customer    Your payout payout-1 is under review and may take longer.",
            "customer    Your payout payout-2 has arrived.",
            "customer    Your payout payout-2 was returned.",
            "customer    Your payout payout-3 has arrived.",
            "customer    Your payout payout-4 did not go through.",
            "operations  payout-4 has an unknown status; please look at it.",
            "operations  payout-5 arrived with another amount than we ordered.",
        ]
    );
    assert_eq!(suspense, ["payout-5     -5.00 NGN"]);
    assert_eq!(
        ledger,
        [
            "payout-1  -1000.00 NGN",
            "payout-2  -2000.00 NGN",
            "payout-2   2000.00 NGN",
            "payout-3  -3000.00 NGN"
        ]
    );
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_failure_is_undone_and_another_customers_payout_is_not_booked()
-> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let (app, sender) = (
        run(&folder, Ending::Books).await?,
        Sender::new(afriex::PRODUCTION)?,
    );
    for transaction in [transaction(9, "SUCCESS", 2), transaction(1, "FAILED", 30)] {
        app.inbox
            .enqueue(
                (&sender
                    .provider()
                    .verify(&updated(&sender, transaction).sign("/")?)?)
                    .into(),
            )
            .await?;
    }
    let pool = app.pool.clone();
    app.inbox
        .consumer("ledger")
        .on_payment(move |job| crate::handler::on_payout(job, pool.clone()))
        .drain()
        .await?;
    let entries =
        "SELECT transaction_id || ' ' || amount FROM ledger ORDER BY id LIMIT -1 OFFSET 5";
    assert_eq!(
        sqlx::query_scalar::<_, String>(entries)
            .fetch_all(&app.pool)
            .await?,
        ["tx-1 1000.00"]
    );
    Ok(())
}
