//! `payments events|payments [running]` stores what is posted to `/` in `DATABASE_URL`, for a
//! consumer of that kind with an empty handler. It prints its loopback port; the key is in `KEY`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::{Path, Request, State};
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use axum::routing::{post, post_service};
use serde_json::json;
use tower::BoxError;
use tower_webhook::delivery::Payload;
use tower_webhook::inbox::{
    self, Filter, Inbox, Job, NewEvent, Origin, Pause, PaymentFilter, Worker,
};
use tower_webhook::providers::{stripe, transfaar};
use tower_webhook::{Provider, WebhookLayer};

#[derive(Clone)]
struct Bench {
    inbox: Inbox,
    worker: Worker,
    handled: Arc<AtomicU64>,
}

type Answer = Result<String, String>;

/// wrk does not say which request a response answers, so the response must.
async fn echo_number(request: Request, next: Next) -> Response {
    let number = request.headers().get("x-number").cloned();
    let mut response = next.run(request).await;
    response
        .headers_mut()
        .extend(number.map(|number| (http::HeaderName::from_static("x-number"), number)));
    response
}

fn event(provider: &Provider, body: String) -> NewEvent {
    let payload = Payload::new(body);
    NewEvent::new(
        provider.scope().clone(),
        payload.clone(),
        provider.identity_of(&payload),
    )
    .with_origin(Origin::Webhook)
}

impl Bench {
    /// Runs the worker until `feed` has ended and these consumers have nothing left, and returns
    /// the seconds.
    async fn timed(
        &self,
        consumers: &[&str],
        feed: impl Future<Output = Result<(), BoxError>>,
    ) -> Result<f64, BoxError> {
        let is_busy = |one: &inbox::ConsumerStatus| {
            consumers.contains(&one.name().unwrap_or_default())
                && one.jobs(inbox::State::Waiting) + one.jobs(inbox::State::Running) > 0
        };
        let (started, mut seconds) = (Instant::now(), Err("it never ended".into()));
        let until_idle = async {
            feed.await?;
            // Twice, since a change can be made between the counts of two consumers.
            for _ in 0..2 {
                while self
                    .inbox
                    .consumers_capped(&Filter::new(), 1)
                    .await?
                    .iter()
                    .any(is_busy)
                {
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            }
            Ok(started.elapsed().as_secs_f64())
        };
        self.worker
            .clone()
            .run_until(async { seconds = until_idle.await })
            .await?;
        seconds
    }

    /// Stores the posted bodies, one a line. Gives the seconds to work out their payments, the
    /// seconds to run the consumer's jobs, how many those were, and the seconds that storing took.
    async fn backlog(&self, bodies: &str) -> Result<String, BoxError> {
        let (provider, operator, pause) = (
            transfaar::provider("unused")?,
            self.inbox.operator(""),
            Pause::all().consumer("bench"),
        );
        let events: Vec<_> = bodies
            .lines()
            .map(|body| event(&provider, body.to_owned()))
            .collect();
        let started = Instant::now();
        self.inbox.enqueue_all(events).await?;
        let storing = started.elapsed().as_secs_f64();
        operator.pause(&pause).await?;
        let reading = self.timed(&["@payments"], async { Ok(()) }).await?;
        operator.resume(&pause).await?;
        let handling = self.timed(&["bench"], async { Ok(()) }).await?;
        Ok(format!(
            "{reading} {handling} {} {storing}",
            self.handled.swap(0, Relaxed)
        ))
    }

    /// Gives the seconds that one charge with so many refunds takes, if they are stored `at_once`
    /// while the worker runs, and how many transactions read them. Each makes one change.
    async fn one_payment(&self, reports: usize, at_once: usize) -> Result<String, BoxError> {
        let (provider, id) = (
            stripe::provider("whsec_unused")?,
            format!("pi_{}", tower_webhook::Timestamp::now().as_nanosecond()),
        );
        let report = |number: usize| {
            let (name, object) = match number {
                0 => (
                    "payment_intent.succeeded",
                    json!({"id": id, "amount": reports, "currency": "usd"}),
                ),
                _ => (
                    "refund.created",
                    json!({"id": format!("re_{number}"), "payment_intent": id, "amount": 1, "currency": "usd", "status": "succeeded"}),
                ),
            };
            event(
                &provider,
                json!({"id": format!("{id}_{number}"), "type": name, "created": number, "data": {"object": object}})
                    .to_string(),
            )
        };
        let events: Vec<_> = (0..reports).map(report).collect();
        let feed = async {
            for some in events.chunks(at_once) {
                self.inbox.enqueue_all(some.to_vec()).await?;
            }
            Ok(())
        };
        let seconds = self.timed(&["@payments", "bench"], feed).await?;
        let payment = self
            .inbox
            .payments(&PaymentFilter::new().id(&id), 1)
            .await?
            .pop()
            .ok_or("it is not stored")?;
        let net = payment.state().net().and_then(|net| net.minor_units());
        let changes = self.handled.swap(0, Relaxed);
        if net == Some(1) {
            Ok(format!("{seconds} {changes}"))
        } else {
            Err(format!("its net is {net:?}, not one cent").into())
        }
    }
}

async fn backlog(State(bench): State<Bench>, bodies: String) -> Answer {
    bench
        .backlog(&bodies)
        .await
        .map_err(|error| error.to_string())
}

async fn one_payment(
    State(bench): State<Bench>,
    Path((reports, at_once)): Path<(usize, usize)>,
) -> Answer {
    bench
        .one_payment(reports, at_once)
        .await
        .map_err(|error| error.to_string())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let (inbox, handled) = (
        Inbox::connect(&std::env::var("DATABASE_URL")?).await?,
        Arc::<AtomicU64>::default(),
    );
    let (has, count) = (
        |word: &str| std::env::args().skip(1).any(|argument| argument == word),
        handled.clone(),
    );
    let handle = move || {
        count.fetch_add(1, Relaxed);
        std::future::ready(Ok(()))
    };
    let worker = if has("payments") {
        inbox.consumer("bench").on_payment(move |_| handle())
    } else {
        inbox
            .consumer("bench")
            .on("transfaar", move |_: Job<transfaar::Event>| handle())
    };
    worker.subscribe().await?;
    if has("running") {
        tokio::spawn(worker.clone().run_until(std::future::pending::<()>()));
    }
    let layer = WebhookLayer::new(transfaar::provider(std::env::var("KEY")?)?);
    let app = Router::new()
        .route("/", post_service(inbox.service()).route_layer(layer))
        .route(
            "/backlog",
            post(backlog).layer(axum::extract::DefaultBodyLimit::disable()),
        )
        .route("/one-payment/{reports}/{at_once}", post(one_payment))
        .layer(from_fn(echo_number))
        .with_state(Bench {
            inbox,
            worker,
            handled,
        });
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr()?.port());
    Ok(axum::serve(listener, app).await?)
}
