//! An inbox in which two merchants have had every kind of trouble.

use axum::Router;
use axum::routing::post_service;
use http::Method;
use serde_json::{Value, json};
use tower_webhook::console::Console;
use tower_webhook::delivery::{Environment, Identity, Payload, Scope, Subject};
use tower_webhook::inbox::{
    Enqueued, EventId, Filter, Inbox, Job, JobError, NewEvent, Origin, State, Watch,
};
use tower_webhook::providers::paystack;
use tower_webhook::testing::Sender;
use tower_webhook::{Provider, WebhookLayer};

use crate::database::Db;
use crate::site::{Site, by_headers};

pub(crate) const EMAIL: &str = "ada@example.com";
pub(crate) const HOSTILE: &str =
    "\"'></title></pre><script>document.title='owned'</script><img src=x>\u{202e}\u{1b}";

pub(crate) struct World {
    pub(crate) db: Db,
    pub(crate) inbox: Inbox,
    pub(crate) own: Merchant,
    pub(crate) rival: Merchant,
}

pub(crate) struct Merchant {
    pub(crate) name: &'static str,
    /// With the key that the refused request was signed with.
    pub(crate) rotated: Provider,
    /// The same key, with no account.
    pub(crate) rotated_for_all: Provider,
    /// Came three times: once as a look-alike.
    pub(crate) done: EventId,
    /// For both consumers.
    pub(crate) dead: EventId,
    pub(crate) lookalike: String,
    pub(crate) refusal: String,
}

/// One of the console's routes, for one merchant's ids.
pub(crate) struct Route {
    pub(crate) method: Method,
    pub(crate) path: String,
    pub(crate) form: String,
    pub(crate) right: &'static str,
}

fn charge(id: u32, reference: &str, channel: &str) -> String {
    let data = json!({
        "id": id, "status": "success", "reference": reference, "amount": 250_000, "currency": "NGN",
        "channel": channel, "customer": { "id": 1, "email": EMAIL },
    });
    format!(r#"{{"event":"charge.success","rate":12345678901234567890.10,"data":{data}}}"#)
}

async fn handle(job: Job<Value>) -> Result<(), JobError> {
    match job.identity().reference() {
        Some(reference) if !reference.ends_with("-77") => {
            Err(JobError::permanent(format!("no wallet for {EMAIL}")))
        }
        None => Err(JobError::permanent(format!(
            "cannot book {}",
            job.event()["note"].as_str().unwrap_or("it")
        ))),
        Some(_) => Ok(()),
    }
}

impl World {
    pub(crate) async fn new(db: Db) -> Self {
        let inbox = db.inbox().await;
        inbox
            .worker()
            .on("paystack", handle)
            .subscribe()
            .await
            .unwrap();
        inbox
            .consumer("receipts")
            .on("paystack", handle)
            .subscribe()
            .await
            .unwrap();
        let (own, rival) = (
            Merchant::new(&inbox, "m1").await,
            Merchant::new(&inbox, "rival").await,
        );
        db.execute("UPDATE webhook_watches SET abandoned_at = created_at, polls = 9")
            .await;
        let world = Self {
            db,
            inbox,
            own,
            rival,
        };
        world.work().await;
        world
    }

    pub(crate) async fn work(&self) {
        self.inbox
            .worker()
            .on("paystack", handle)
            .drain()
            .await
            .unwrap();
        self.inbox
            .consumer("receipts")
            .on("paystack", handle)
            .drain()
            .await
            .unwrap();
    }

    pub(crate) fn console(&self) -> Console {
        Console::new(self.inbox.clone(), by_headers())
            .reverify_with([self.own.rotated.clone(), self.rival.rotated.clone()])
    }

    pub(crate) async fn site(&self) -> Site {
        Site::of(self.console()).await
    }

    /// Stores an event of the first merchant, whose job will die.
    pub(crate) async fn add(&self, scope: Scope, text: &str, origin: Origin) -> EventId {
        let identity = Identity::new()
            .with_event(Some(text))
            .with_subject("charge", Some(text));
        let event = NewEvent::new(
            scope,
            Payload::new(json!({ "note": text, text: 1 }).to_string()),
            identity,
        );
        match self.inbox.enqueue(event.with_origin(origin)).await.unwrap() {
            Enqueued::Stored(id) => id,
            other => panic!("{other:?}"),
        }
    }

    /// Long and hostile text in every place that a sender or a merchant can name.
    pub(crate) async fn add_hostile(&self) -> EventId {
        let text = format!("{HOSTILE}{}", "W".repeat(300));
        let scope = Scope::new("paystack").with_account(&text);
        self.add(
            scope.clone().with_environment(Environment::Sandbox),
            "charge.test",
            Origin::Poll,
        )
        .await;
        self.inbox
            .watch(Watch::new(scope.clone(), Subject::new("charge", &text)))
            .await
            .unwrap();
        let id = self.add(scope, &text, Origin::Backfill).await;
        self.work().await;
        self.inbox
            .operator(HOSTILE)
            .reason(&text)
            .retry(&Filter::new().id(id))
            .await
            .unwrap();
        self.work().await;
        id
    }

    pub(crate) async fn states(&self, id: EventId) -> Vec<State> {
        self.inbox
            .jobs(id)
            .await
            .unwrap()
            .iter()
            .map(|job| job.state())
            .collect()
    }

    /// Every change is recorded, so this shows whether there has been one.
    pub(crate) async fn actions(&self) -> Vec<String> {
        let actions = self.inbox.actions(100).await.unwrap().into_iter().rev();
        actions
            .map(|action| {
                format!(
                    "{} by {}",
                    action.kind(),
                    action.operator().unwrap_or_default()
                )
            })
            .collect()
    }
}

impl Merchant {
    async fn new(inbox: &Inbox, name: &'static str) -> Self {
        let [sender, rotated] = [(); 2].map(|()| Sender::new(paystack::PRESET).unwrap());
        let provider = |sender: &Sender| {
            sender
                .provider()
                .allow(["127.0.0.1"])
                .unwrap()
                .account(name)
        };
        let layer = WebhookLayer::new(provider(&sender)).keep_refused(inbox.refusals());
        let endpoint = Site::start(
            Router::new()
                .route("/", post_service(inbox.service()))
                .route_layer(layer),
        )
        .await;
        for (signer, id, channel, status) in [
            (&sender, 77, "card", 200),
            (&sender, 77, "card", 200),
            (&sender, 77, "bank", 200),
            (&sender, 78, "card", 200),
            (&rotated, 79, "card", 401),
        ] {
            let body = charge(id, &format!("{name}-order-{id}"), channel);
            let signed = signer.body(body.clone()).sign("/").unwrap();
            let signature = signed.headers()["x-paystack-signature"].to_str().unwrap();
            endpoint
                .with("x-paystack-signature", signature)
                .post("/", &body)
                .await
                .is(status);
        }
        let own = Filter::new().account(name);
        let scope = Scope::new("paystack").with_account(name);
        inbox
            .watch(Watch::new(
                scope,
                Subject::new("transfer", format!("{name}-payout")),
            ))
            .await
            .unwrap();
        let events = inbox.list(&own, 2).await.unwrap();
        let (done, dead) = (events[1].id(), events[0].id());
        let lookalike = inbox.lookalikes(done).await.unwrap()[0].id().to_string();
        let refusal = inbox.refusals().list(&own, 1).await.unwrap()[0]
            .id()
            .unwrap()
            .to_string();
        Self {
            name,
            rotated: provider(&rotated),
            rotated_for_all: rotated.provider(),
            done,
            dead,
            lookalike,
            refusal,
        }
    }

    pub(crate) fn scope(&self) -> Scope {
        Scope::new("paystack").with_account(self.name)
    }

    /// Every route. In this order, each action changes something.
    pub(crate) fn routes(&self) -> Vec<Route> {
        let Self {
            name,
            done,
            dead,
            lookalike,
            refusal,
            ..
        } = self;
        let scope = format!("provider=paystack&account={name}");
        let watch = format!("{scope}&kind=transfer&subject={name}-payout");
        let get = |path: String, right| Route {
            method: Method::GET,
            path,
            form: String::new(),
            right,
        };
        let post = |path: &str, form: String, right| Route {
            method: Method::POST,
            path: path.to_owned(),
            form,
            right,
        };
        let pages = [
            "/",
            "/?range=hour",
            "/?range=week",
            "/payments",
            "/comparisons",
            "/watches",
            "/events",
            "/failures",
            "/refusals",
            "/consumers",
        ];
        let of_ids = [
            get(format!("/events/{done}"), "view"),
            get(format!("/events/{dead}"), "view"),
            get(format!("/events/{done}/payment"), "view"),
            get(format!("/refusals/{refusal}"), "view"),
            get(format!("/events/{done}/body"), "see_bodies"),
            get(format!("/events?in=bodies&q=order&{scope}"), "see_bodies"),
            get(format!("/events/retry?{scope}"), "act"),
            get(format!("/events/dismiss?{scope}"), "act"),
            post(&format!("/events/{dead}/retry"), String::new(), "act"),
            post(
                "/events/retry",
                format!("jobs=7265636569707473_{dead}"),
                "act",
            ),
            post(&format!("/events/{dead}/dismiss"), String::new(), "act"),
            post(
                "/events/dismiss",
                format!("jobs=7265636569707473_{dead}"),
                "act",
            ),
            post(
                &format!("/events/{done}/lookalikes/{lookalike}/release"),
                String::new(),
                "act",
            ),
            post(&format!("/events/{done}/redact"), String::new(), "erase"),
            post(
                "/refusals/reverify",
                format!("{scope}&until=2999-01-01"),
                "act",
            ),
            post("/consumers/pause", scope.clone(), "act"),
            post("/consumers/resume", scope, "act"),
            post("/watches/restart", watch.clone(), "act"),
            post("/watches/end", watch, "act"),
        ];
        pages
            .into_iter()
            .map(|path| get(path.to_owned(), "view"))
            .chain(of_ids)
            .collect()
    }
}

impl Route {
    pub(crate) async fn ask(&self, site: &Site) -> crate::site::Answer {
        site.send(self.method.clone(), &self.path, self.form.clone())
            .await
    }
}
