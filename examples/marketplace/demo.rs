//! Plays the providers and the marketplace's staff, on loopback and in a temporary folder.

use std::time::Duration;

use axum::extract::Path;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tower::BoxError;
use tower_webhook::delivery::Payload;
use tower_webhook::providers::{Preset, paystack, transfaar};
use tower_webhook::testing::{Draft, Sender, Story};

use crate::Marketplace;
use crate::merchants::Paystack;

/// Gives the lines of the books.
pub(crate) async fn play() -> Result<Vec<String>, BoxError> {
    let folder = tempfile::tempdir()?;
    let paystack = Paystack {
        api_url: stand_in_api().await?,
        also_sends_from: "127.0.0.1",
    };
    let market = Marketplace::open(
        &format!("sqlite://{}", folder.path().join("market.db").display()),
        paystack,
    )
    .await?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let client = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .build()?;
    let day = Day {
        market: &market,
        client,
        url: format!("http://{}/hooks", listener.local_addr()?),
    };

    let stop = CancellationToken::new();
    let (ran, played) = tokio::join!(
        market.run(listener, Duration::from_secs(1), stop.clone()),
        async {
            let _stop = stop.drop_guard_ref();
            timeout(Duration::from_secs(60), day.play()).await?
        }
    );
    ran.and(played)?;
    println!("\nThe ledger, and then the receipts");
    let books = "SELECT merchant || ': ' || reference || ', ' || kind || ' ' || amount FROM ledger
                 UNION ALL SELECT merchant || ': ' || message FROM outbox";
    Ok(sqlx::query_scalar(books).fetch_all(&market.pool).await?)
}

struct Day<'a> {
    market: &'a Marketplace,
    client: reqwest::Client,
    url: String,
}

impl Day<'_> {
    async fn play(&self) -> Result<(), BoxError> {
        let bakery = self.sign_up("bakery", transfaar::PRESET).await?;
        let deposit = || {
            bakery
                .event("transaction")
                .set("/origin_reference", "order-1")
        };
        self.send(
            "a deposit for the bakery",
            deposit(),
            "transfaar/bakery",
            200,
        )
        .await?;
        self.send("the same again", deposit(), "transfaar/bakery", 200)
            .await?;
        self.until_booked(1).await?;

        let stranger = Sender::new(paystack::PRESET)?;
        self.send(
            "a charge for the tailor, who has not signed up",
            charge(&stranger, 2),
            "paystack/tailor",
            401,
        )
        .await?;
        let tailor = self.sign_up("tailor", paystack::PRESET).await?;
        self.send(
            "the tailor signs up, and gets a charge",
            charge(&tailor, 2),
            "paystack/tailor",
            200,
        )
        .await?;
        self.until_booked(2).await?;

        println!("     the webhook for the tailor's order-3 is lost, so Paystack is asked");
        let client = self
            .market
            .merchants
            .clone()
            .paystack_client("tailor".into())
            .await?
            .ok_or("no such merchant")?;
        self.market.inbox.watch(client.watch("order-3")).await?;
        self.until_booked(3).await?;
        self.send(
            "that webhook comes after all",
            charge(&tailor, 3),
            "paystack/tailor",
            200,
        )
        .await?;

        let rotated = self.sign_up("tailor", paystack::PRESET).await?;
        self.send(
            "the tailor's secret is changed; a charge under the old one",
            charge(&tailor, 4),
            "paystack/tailor",
            401,
        )
        .await?;
        self.send(
            "a charge under the new one",
            charge(&rotated, 5),
            "paystack/tailor",
            200,
        )
        .await?;
        self.until_booked(4).await?;

        for (story, order, entries) in [
            (Story::PartlyRefunded, "order-6", 6),
            (Story::Disputed, "order-7", 8),
        ] {
            let told = rotated
                .story(story)
                .reference(order)
                .amount("1000 NGN".parse()?);
            for draft in told.shuffled(3).drafts()? {
                let event = Payload::new(draft.body().to_vec())
                    .text("/event")
                    .unwrap_or_default()
                    .into_owned();
                self.send(
                    &format!("{order}, in any order: {event}"),
                    draft,
                    "paystack/tailor",
                    200,
                )
                .await?;
            }
            self.until_booked(entries).await?;
        }
        Ok(())
    }

    /// Gives the merchant a new secret, and gives the provider that signs with it.
    async fn sign_up(&self, merchant: &str, preset: Preset) -> Result<Sender, BoxError> {
        let sender = Sender::new(preset)?;
        self.market
            .merchants
            .save(
                merchant,
                preset.name(),
                sender.key().ok_or("no key")?.expose_secret(),
            )
            .await?;
        Ok(sender)
    }

    async fn send(
        &self,
        what: &str,
        draft: Draft,
        endpoint: &str,
        expected: u16,
    ) -> Result<(), BoxError> {
        let (head, body) = draft.sign("/")?.into_parts();
        let status = self
            .client
            .post(format!("{}/{endpoint}", self.url))
            .headers(head.headers)
            .body(body)
            .send()
            .await?
            .status();
        println!("{}  {what}", status.as_u16());
        if status == expected {
            Ok(())
        } else {
            Err(format!("expected {expected}").into())
        }
    }

    async fn until_booked(&self, entries: i64) -> Result<(), BoxError> {
        let is_done = "SELECT count(*) >= ? AND count(*) FILTER (WHERE kind = 'charge') = (SELECT count(*) FROM outbox) FROM ledger";
        while !sqlx::query_scalar::<_, bool>(is_done)
            .bind(entries)
            .fetch_one(&self.market.pool)
            .await?
        {
            sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }
}

fn charge(paystack: &Sender, order: u32) -> Draft {
    paystack
        .event("charge.success")
        .set("/data/id", order)
        .set("/data/reference", format!("order-{order}"))
}

/// Answers that every order has been paid.
async fn stand_in_api() -> Result<String, BoxError> {
    let verify = async |Path(reference): Path<String>| {
        let id: u32 = reference
            .trim_start_matches("order-")
            .parse()
            .unwrap_or_default();
        let charge = json!({"id": id, "reference": reference, "status": "success", "amount": 250_000, "currency": "NGN"});
        Json(json!({"status": true, "data": charge}))
    };
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    tokio::spawn(
        axum::serve(
            listener,
            Router::new().route("/transaction/verify/{reference}", get(verify)),
        )
        .into_future(),
    );
    Ok(url)
}

#[tokio::test]
async fn a_merchant_added_while_it_runs_is_verified_booked_and_polled() {
    let books = play().await.unwrap();
    let tailors = [
        "order-2, charge 2500.00",
        "order-3, charge 2500.00",
        "order-5, charge 2500.00",
        "order-6, charge 1000.00",
        "order-6, refund -200.00",
        "order-7, charge 1000.00",
        "order-7, chargeback -1000.00",
    ];
    assert_eq!(
        books[1..8],
        tailors.map(|entry| format!("tailor: {entry} NGN"))
    );
    assert!(
        books.len() == 14 && books[0].starts_with("bakery: order-1, charge "),
        "{books:#?}"
    );
}
