//! `inbox CONTENDER` stores what is posted to `/` in `DATABASE_URL`. It prints its loopback port;
//! the key is in `KEY`.
//!
//! It is also built against release 0.2, so it uses only what both have.

mod books;
mod delays;
mod drain;
mod figures;
mod row_by_row;

use std::convert::Infallible;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use axum::routing::{post, post_service};
use serde_json::Value;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{PgPool, SqlitePool};
use tower::BoxError;
use tower_webhook::delivery::Scope;
use tower_webhook::inbox::{Dialect, Inbox, Job, NewEvent, PollError, Poller, Watch, Worker};
use tower_webhook::providers::transfaar;
use tower_webhook::{Proxy, WebhookLayer};

const CONSUMERS: [&str; 2] = ["a", "b"];

/// wrk does not say which request a response answers, so the response must.
async fn echo_number(request: Request, next: Next) -> Response {
    let number = request.headers().get("x-number").cloned();
    let mut response = next.run(request).await;
    response
        .headers_mut()
        .extend(number.map(|number| (http::HeaderName::from_static("x-number"), number)));
    response
}

async fn stats(State(inbox): State<Inbox>) -> Result<String, String> {
    inbox
        .stats()
        .await
        .map(|stats| stats.providers().count().to_string())
        .map_err(|error| error.to_string())
}

/// It lets anybody in, and `x-account` confines them.
fn console(inbox: &Inbox) -> tower_webhook::console::Console {
    use tower_webhook::console::{Access, Console, Right, Viewer};

    let access = Access::custom(|request| async move {
        let account = request
            .headers
            .get("x-account")
            .and_then(|account| account.to_str().ok());
        Some(
            account
                .into_iter()
                .fold(Viewer::new("bench", Right::ALL), Viewer::account),
        )
    });
    Console::new(inbox.clone(), access)
}

/// A provider that cannot tell where anything stands.
struct Silent {
    account: String,
}

/// With a poller for the events that have no account, and one for each of so many merchants.
fn reconcile(inbox: &Inbox, merchants: u32) {
    let accounts = (1..=merchants)
        .map(|number| format!("m{number}"))
        .chain([String::new()]);
    let reconciler = accounts.fold(inbox.reconciler(), |all, account| {
        all.poller(Silent { account })
    });
    tokio::spawn(reconciler.run_until(std::future::pending::<()>()));
}

impl Poller for Silent {
    fn scope(&self) -> Scope {
        Scope::new("transfaar").with_account(&self.account)
    }

    fn subject_kind(&self) -> &str {
        "transaction"
    }

    async fn poll(&self, _: &Watch) -> Result<Option<NewEvent>, PollError> {
        Ok(None)
    }
}

async fn app(contender: &str, url: &str, mut layer: WebhookLayer) -> Result<Router, BoxError> {
    if contender == "row-by-row" {
        return Ok(Router::new().route("/", row_by_row::route(url).await?.route_layer(layer)));
    }
    let inbox = match (contender, Dialect::from_url(url)?) {
        ("shared-pool", Dialect::Sqlite) => {
            let options = url.parse::<SqliteConnectOptions>()?.create_if_missing(true);
            Inbox::connect_pool(SqlitePool::connect_with(options).await?).await?
        }
        ("shared-pool", _) => Inbox::connect_pool(PgPool::connect(url).await?).await?,
        _ => Inbox::connect(url).await?,
    };
    let subscribe = async |worker: Worker| {
        worker
            .on("transfaar", async |_: Job<Value>| Ok(()))
            .subscribe()
            .await
    };
    // Every contender has the default consumer, so that storing an event includes its job.
    subscribe(inbox.worker()).await?;
    let (proxy, mut routes) = (Proxy::x_forwarded_for(["127.0.0.1"])?, Router::new());
    match contender {
        "inbox" | "shared-pool" => {}
        "behind-proxy" => layer = layer.behind(proxy),
        "keep-refused" => layer = layer.behind(proxy).keep_refused(inbox.refusals()),
        "reconciling" => reconcile(&inbox, 0),
        "idle-pollers" => reconcile(&inbox, 10_000),
        "idle-lookup" => {
            let lookup = async |account| Ok::<_, Infallible>(Some(Silent { account }));
            tokio::spawn(
                inbox
                    .reconciler()
                    .pollers("transfaar", lookup)
                    .run_until(std::future::pending::<()>()),
            );
        }
        "delays" => routes = routes.route("/delays", delays::start(&inbox)),
        "three-consumers" => {
            for name in CONSUMERS {
                subscribe(inbox.consumer(name)).await?;
            }
        }
        "books" => books::start(inbox.worker(), "", url).await?,
        "three-books" => {
            books::start(inbox.worker(), "", url).await?;
            for name in CONSUMERS {
                subscribe(inbox.consumer(name)).await?;
                books::start(inbox.consumer(name), name, url).await?;
            }
        }
        other => return Err(format!("no contender is named {other}").into()),
    }
    Ok(routes
        .route("/", post_service(inbox.service()).route_layer(layer))
        .route("/drain/{jobs}", post(drain::timed))
        .route("/figure/{name}", post(figures::timed))
        .route("/stats", post(stats))
        .nest_service("/console", console(&inbox))
        .with_state(inbox))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let layer = WebhookLayer::new(transfaar::provider(std::env::var("KEY")?)?);
    let app = app(
        &std::env::args().nth(1).unwrap_or_default(),
        &std::env::var("DATABASE_URL")?,
        layer,
    )
    .await?;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr()?.port());
    let app = app
        .layer(from_fn(echo_number))
        .into_make_service_with_connect_info::<std::net::SocketAddr>();
    Ok(axum::serve(listener, app).await?)
}
