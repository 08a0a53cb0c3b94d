//! Starts a server, sends it a valid, a tampered and a wrong-address delivery, and shows what
//! became of each.

use std::net::SocketAddr;

use axum::Router;
use axum::routing::post;
use tower::BoxError;
use tower_webhook::providers::afriex;
use tower_webhook::testing::Sender;
use tower_webhook::{Proxy, WebhookEvent, WebhookLayer};

async fn on_event(WebhookEvent(event): WebhookEvent<afriex::Event>) -> String {
    match event {
        afriex::Event::TransactionUpdated(tx) => {
            format!(
                "handled: {} {} is {}",
                tx.destination_amount,
                tx.destination_currency,
                tx.status.meaning()
            )
        }
        _ => String::new(),
    }
}

pub(crate) async fn demonstrate() -> Result<Vec<String>, BoxError> {
    // This plays Afriex, with a throw-away key. A real server calls
    // `afriex::production(&public_key)`.
    let afriex = Sender::new(afriex::PRODUCTION)?;
    let layer = WebhookLayer::new(afriex.provider())
        .behind(Proxy::ngrok())
        .on_rejection(|rejection| (rejection.status(), format!("refused: {rejection}")));
    let app = Router::new()
        .route("/hooks/afriex", post(on_event))
        .route_layer(layer);

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/hooks/afriex", listener.local_addr()?);
    tokio::spawn(
        axum::serve(
            listener,
            app.into_make_service_with_connect_info::<SocketAddr>(),
        )
        .into_future(),
    );

    let (head, body) = afriex.event("TRANSACTION.UPDATED").sign(&url)?.into_parts();
    let body = String::from_utf8(body.into())?;
    let deliveries = [
        ("valid", "34.197.33.100", body.clone()),
        ("tampered", "34.197.33.100", body.replace("7000", "9000")),
        ("wrong address", "198.51.100.9", body),
    ];
    let client = reqwest::Client::builder().no_proxy().build()?;
    let mut results = Vec::new();
    for (name, address, body) in deliveries {
        let request = client
            .post(&url)
            .headers(head.headers.clone())
            .header("x-forwarded-for", address);
        let response = request.body(body).send().await?;
        results.push(format!(
            "{name:<14} {} {}",
            response.status().as_u16(),
            response.text().await?
        ));
    }
    Ok(results)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    println!("{}", demonstrate().await?.join("\n"));
    Ok(())
}
