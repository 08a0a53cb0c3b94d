//! With `--console`: leaves some work for an operator, and serves the console until it is
//! interrupted.

use axum::Router;
use tokio::net::TcpListener;
use tower::BoxError;
use tower_webhook::console::{Access, Console, Token};
use tower_webhook::inbox::Inbox;

use crate::demo::{Afriex, transaction, updated};

pub(crate) async fn serve(afriex: &Afriex, inbox: &Inbox) -> Result<(), BoxError> {
    let update = |number, status| updated(&afriex.sender, transaction(number, status, 2));
    println!("\nAfriex sends more, for you to look into");
    afriex
        .send(
            "payout-9 SUCCESS, which we never ordered",
            update(9, "SUCCESS"),
        )
        .await?;
    afriex
        .send(
            "payout-6 with an amount in words",
            update(6, "SUCCESS").set("/data/destinationAmount", "six"),
        )
        .await?;
    afriex
        .send(
            "payout-1 SUCCESS, with another field",
            update(1, "SUCCESS").set("/data/sourceAmount", "1.05"),
        )
        .await?;

    let token = Token::random()?;
    let console = Console::new(inbox.clone(), Access::token(&token, "demo"))
        .reverify_with([afriex.sender.provider()]);
    let listener = match TcpListener::bind("127.0.0.1:3001").await {
        Ok(listener) => listener,
        Err(_) => TcpListener::bind("127.0.0.1:0").await?,
    };
    println!(
        "\nThe console is at {}\nCtrl-C ends it.",
        token.link(listener.local_addr()?)
    );
    let server = axum::serve(listener, Router::new().fallback_service(console));
    Ok(server.with_graceful_shutdown(crate::interrupted()).await?)
}
