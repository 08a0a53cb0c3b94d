//! `inbox CONTENDER` stores what is posted to `/` in `DATABASE_URL`. It prints its loopback port; the key is in `KEY`.

mod books;
mod drain;
mod row_by_row;

use axum::Router;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use axum::routing::{post, post_service};
use tower::BoxError;
use tower_webhook::WebhookLayer;
use tower_webhook::inbox::Inbox;
use tower_webhook::providers::transfaar;

/// wrk does not say which request a response answers, so the response must.
async fn echo_number(request: Request, next: Next) -> Response {
    let number = request.headers().get("x-number").cloned();
    let mut response = next.run(request).await;
    response.headers_mut().extend(number.map(|number| (http::HeaderName::from_static("x-number"), number)));
    response
}

async fn app(contender: &str, url: &str, layer: WebhookLayer) -> Result<Router, BoxError> {
    if contender == "row-by-row" {
        return Ok(Router::new().route("/", row_by_row::route(url).await?.route_layer(layer)));
    }
    let inbox = Inbox::connect(url).await?;
    match contender {
        "inbox" => {}
        "books" => books::start(&inbox, url).await?,
        other => return Err(format!("no contender is named {other}").into()),
    }
    Ok(Router::new()
        .route("/", post_service(inbox.service()).route_layer(layer))
        .route("/drain/{jobs}", post(drain::timed))
        .with_state(inbox))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let layer = WebhookLayer::new(transfaar::provider(std::env::var("KEY")?)?);
    let app = app(&std::env::args().nth(1).unwrap_or_default(), &std::env::var("DATABASE_URL")?, layer).await?;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr()?.port());
    Ok(axum::serve(listener, app.layer(from_fn(echo_number))).await?)
}
