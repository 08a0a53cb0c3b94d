//! Keys that the layer fetches. Every provider here fetches from a stand-in on loopback, and from
//! nowhere else.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::response::{IntoResponse, Response};
use futures_util::future::join_all;
use http::{HeaderMap, Method, StatusCode, Uri, header};
use serde_json::{Value, json};
use tokio::sync::watch;
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::provider::KeyTiming;
use tower_webhook::providers::Setup;
use tower_webhook::{RejectionKind, WebhookLayer};

use crate::support::{counting, refusal, send, serve, status};
use crate::tokens::*;

/// A test cannot set a variable safely, so one that Cargo sets stands for a secret.
const SECRET_VARIABLE: &str = "CARGO_PKG_NAME";
const SECRET_VALUE: &str = env!("CARGO_PKG_NAME");

/// Long enough that only a fault runs into it.
const PATIENCE: Duration = Duration::from_secs(30);

/// One preset that fetches each key by its id, and one that fetches a whole set.
const BOTH_KINDS: [&str; 2] = ["circle", "fireblocks"];

#[derive(Clone)]
enum Answer {
    /// This text at the preset's path for its first key, and 404 elsewhere.
    Keys(String),
    Status(StatusCode),
    /// A redirect to another path of the stand-in, which has this text.
    Redirect(String),
    /// Nothing, until there is another answer.
    Wait,
}

#[derive(Clone)]
struct Fetch {
    method: Method,
    path: String,
    authorization: Option<String>,
    body: String,
}

struct StandIn {
    preset: &'static str,
    origin: String,
    answer: watch::Sender<Answer>,
    fetches: Arc<Mutex<Vec<Fetch>>>,
}

impl StandIn {
    async fn new(preset: &'static str) -> Self {
        Self::at(preset, key_path(preset)).await
    }

    async fn at(preset: &'static str, key_path: String) -> Self {
        let (answer, answers) = watch::channel(Answer::Keys(published(preset, 1)));
        let fetches = Arc::new(Mutex::new(Vec::new()));
        let seen = fetches.clone();
        let handler = move |method: Method, uri: Uri, headers: HeaderMap, body: String| {
            let authorization = headers
                .get(header::AUTHORIZATION)
                .map(|value| value.to_str().unwrap().to_owned());
            let path = uri.to_string();
            let is_key_path = path == key_path;
            seen.lock().unwrap().push(Fetch {
                method,
                path: path.clone(),
                authorization,
                body,
            });
            respond(answers.clone(), path, is_key_path)
        };
        let origin = format!("http://{}", serve(Router::new().fallback(handler)).await);
        Self {
            preset,
            origin,
            answer,
            fetches,
        }
    }

    fn answer(&self, answer: Answer) {
        self.answer.send_replace(answer);
    }

    fn fetches(&self) -> Vec<Fetch> {
        self.fetches.lock().unwrap().clone()
    }

    fn count(&self) -> usize {
        self.fetches().len()
    }

    /// A receiver that fetches from this stand-in.
    fn receiver(&self, timing: KeyTiming) -> Router {
        self.receiver_with(timing, |setup| setup)
    }

    fn receiver_with(&self, timing: KeyTiming, more: impl FnOnce(Setup) -> Setup) -> Router {
        let setup = setup(self.preset);
        let setup = match family(self.preset) {
            "plaid" => setup
                .option("client-id", "client-1")
                .option("secret-env", SECRET_VARIABLE),
            "circle" => setup.option("api-key-env", SECRET_VARIABLE),
            _ => setup,
        };
        let setup = more(setup).option("key-origin", &self.origin);
        let provider = stopped(self.preset, &setup).key_timing(timing);
        let layer = WebhookLayer::new(provider.clone());
        counting(if provider.needs_store() {
            layer.deduplicate(MemoryStore::new())
        } else {
            layer
        })
        .0
    }
}

async fn respond(
    mut answers: watch::Receiver<Answer>,
    path: String,
    is_key_path: bool,
) -> Response {
    let answer = answers
        .wait_for(|answer| !matches!(answer, Answer::Wait))
        .await
        .map(|answer| answer.clone());
    match answer {
        Ok(Answer::Keys(text)) if is_key_path => text.into_response(),
        Ok(Answer::Redirect(text)) if path == "/moved" => text.into_response(),
        Ok(Answer::Redirect(_)) => {
            (StatusCode::FOUND, [(header::LOCATION, "/moved")]).into_response()
        }
        Ok(Answer::Status(status)) => status.into_response(),
        _ => StatusCode::NOT_FOUND.into_response(),
    }
}

/// Where the provider has its first key.
fn key_path(preset: &str) -> String {
    match family(preset) {
        "paypal" => "/v1/notifications/certs/CERT-00000001".to_owned(),
        "aws-sns" => "/SimpleNotificationService-00000000000000000000000000000001.pem".to_owned(),
        "google-pubsub" => "/oauth2/v3/certs".to_owned(),
        "plaid" => "/webhook_verification_key/get".to_owned(),
        "truelayer" => "/.well-known/jwks".to_owned(),
        "fireblocks" => "/.well-known/jwks.json".to_owned(),
        "circle" => format!("/v2/notifications/publicKey/{}", key_id(preset, 1)),
        "pawapay" => "/v2/public-key/http".to_owned(),
        "griffin" => "/v0/security/public-keys".to_owned(),
        _ => panic!("{preset} fetches nothing"),
    }
}

/// What the provider answers when its key has this number.
fn published(preset: &str, number: u32) -> String {
    let id = key_id(preset, number);
    let reply = match family(preset) {
        "google-pubsub" | "fireblocks" => json!({"keys": [jwk(&RSA, &id)]}),
        "truelayer" => json!({"keys": [jwk(&RSA, "another"), jwk(&P521, &id)]}),
        "griffin" => json!({"keys": [jwk(&P521, &id)], "links": {"prev": null, "next": null}}),
        "plaid" => {
            json!({"key": with(with(jwk(&P256, &id), "/created_at", 1), "/expired_at", Value::Null)})
        }
        "circle" => {
            json!({"data": {"id": id, "algorithm": "ECDSA_SHA_256", "publicKey": verifying_key(preset)}})
        }
        "pawapay" => json!([{"id": id, "key": verifying_key(preset)}]),
        _ => return verifying_key(preset),
    };
    reply.to_string()
}

fn patient() -> KeyTiming {
    KeyTiming::new().timeout(PATIENCE)
}

/// Every key is due for a refresh at once, and no fetch's result is remembered.
fn restless() -> KeyTiming {
    patient()
        .refresh_after(Duration::ZERO)
        .min_interval(Duration::ZERO)
}

async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    assert!(
        tokio::time::timeout(PATIENCE, wait).await.is_ok(),
        "it never happened that {what}"
    );
}

#[tokio::test]
async fn each_preset_fetches_its_key_once_from_the_right_path_with_the_right_credentials() {
    let presets = tower_webhook::providers::Preset::all()
        .iter()
        .filter(|preset| preset.fetches_keys());
    let presets: Vec<_> = presets.map(|preset| preset.name()).collect();
    assert_eq!(presets.len(), 14, "{presets:?}");
    for preset in presets {
        let stand_in = StandIn::new(preset).await;
        let (app, signed) = (stand_in.receiver(patient()), genuine(preset));
        assert_eq!(stand_in.count(), 0, "{preset}");
        for _ in 0..2 {
            assert_eq!(status(&app, signed.request()).await, 200, "{preset}");
        }
        let fetches = stand_in.fetches();
        let [fetch] = &fetches[..] else {
            panic!("{preset} fetched {} times", fetches.len())
        };
        assert_eq!(fetch.path, key_path(preset));
        assert_eq!(
            fetch.authorization,
            (preset == "circle").then(|| format!("Bearer {SECRET_VALUE}")),
            "{preset}"
        );
        if family(preset) == "plaid" {
            let expected = json!({"client_id": "client-1", "secret": SECRET_VALUE, "key_id": key_id(preset, 1)});
            assert_eq!(fetch.method, Method::POST);
            assert_eq!(
                serde_json::from_str::<Value>(&fetch.body).unwrap(),
                expected
            );
        } else {
            assert_eq!(
                (fetch.method.as_str(), fetch.body.as_str()),
                ("GET", ""),
                "{preset}"
            );
        }
    }
}

#[tokio::test]
async fn options_choose_circles_path_and_pawapays_token() {
    for product in ["cpn", "stablefx"] {
        let stand_in = StandIn::at(
            "circle",
            key_path("circle").replace("/v2", &format!("/v2/{product}")),
        )
        .await;
        let app = stand_in.receiver_with(patient(), |setup| setup.option("product", product));
        assert_eq!(
            status(&app, genuine("circle").request()).await,
            200,
            "{product}"
        );
    }
    let stand_in = StandIn::new("pawapay").await;
    let app = stand_in.receiver_with(patient(), |setup| {
        setup.option("api-key-env", SECRET_VARIABLE)
    });
    assert_eq!(status(&app, genuine("pawapay").request()).await, 200);
    assert_eq!(
        stand_in.fetches()[0].authorization,
        Some(format!("Bearer {SECRET_VALUE}"))
    );
}

#[tokio::test]
async fn paypal_may_name_its_other_api_host() {
    for preset in ["paypal", "paypal-sandbox"] {
        let stand_in = StandIn::new(preset).await;
        let signed = naming(preset, &key_id(preset, 1).replace("//api.", "//api-m."));
        assert_eq!(
            status(&stand_in.receiver(patient()), signed.request()).await,
            200,
            "{preset}"
        );
    }
}

#[tokio::test]
async fn a_look_alike_address_of_a_key_causes_no_fetch() {
    let hosts = [
        ("paypal", "api.paypal.com", vec!["api.sandbox.paypal.com"]),
        (
            "paypal-sandbox",
            "api.sandbox.paypal.com",
            vec!["api.paypal.com"],
        ),
        (
            "aws-sns",
            "sns.eu-west-1.amazonaws.com",
            vec![
                "sns.s3-us-west-2.amazonaws.com",
                "sns.us-east-1.amazonaws.com",
            ],
        ),
    ];
    for (preset, host, other_hosts) in hosts {
        let stand_in = StandIn::new(preset).await;
        let (app, real, path) = (
            stand_in.receiver(patient()),
            key_id(preset, 1),
            key_path(preset),
        );
        let mut urls = vec![
            format!("http://{host}{path}"),
            format!("https://{host}.other.example{path}"),
            format!("https://{host}@other.example{path}"),
            format!("https://user@{host}{path}"),
            format!("https://{host}:8443{path}"),
            format!("https://other.example/{host}{path}"),
            format!("https://{host}/other/..{path}"),
            format!("{real}/../other.pem"),
            format!("{real}?other.pem"),
            format!("{real}#other.pem"),
            real.replace("0001", "0%31"),
            format!("{}{path}", stand_in.origin),
            path.clone(),
        ];
        urls.extend(
            other_hosts
                .iter()
                .map(|host| format!("https://{host}{path}")),
        );
        for url in urls {
            assert_eq!(
                status(&app, naming(preset, &url).request()).await,
                401,
                "{url}"
            );
        }
        assert_eq!(stand_in.count(), 0, "{preset}");
    }
}

#[tokio::test]
async fn a_strange_id_another_key_set_or_another_customer_causes_no_fetch() {
    let (header, payload) = token_parts("truelayer", &key_id("truelayer", 1));
    let look_alike = with(
        header,
        "/jku",
        "https://webhooks.truelayer.com.other.example/.well-known/jwks",
    );
    let cases = [
        ("circle", naming("circle", "../../../v1/wallets")),
        (
            "circle",
            naming("circle", &format!("{}?a=b", key_id("circle", 1))),
        ),
        ("plaid", naming("plaid", "\",\"secret\":\"")),
        ("plaid", naming("plaid", &"a".repeat(200))),
        (
            "truelayer",
            carrying("truelayer", &jws(&look_alike, &payload)),
        ),
        ("truelayer", genuine("truelayer-sandbox")),
        (
            "aws-sns",
            sns(with(
                sns_notification(),
                "/TopicArn",
                TOPIC.replace("111122223333", "999999999999"),
            )),
        ),
    ];
    for (preset, signed) in cases {
        let stand_in = StandIn::new(preset).await;
        let status = status(&stand_in.receiver(patient()), signed.request()).await;
        assert_eq!((status, stand_in.count()), (401, 0), "{preset}");
    }
}

#[tokio::test]
async fn concurrent_requests_share_one_fetch() {
    for preset in BOTH_KINDS {
        let stand_in = StandIn::new(preset).await;
        let (app, signed, keys) = (
            stand_in.receiver(patient()),
            genuine(preset),
            published(preset, 1),
        );
        stand_in.answer(Answer::Wait);
        let requests = join_all((0..8).map(|_| status(&app, signed.request())));
        let release = async {
            until("a fetch began", async || stand_in.count() > 0).await;
            stand_in.answer(Answer::Keys(keys));
        };
        let (statuses, ()) = tokio::join!(requests, release);
        assert_eq!((statuses, stand_in.count()), (vec![200; 8], 1), "{preset}");
    }
}

#[tokio::test]
async fn a_flood_of_unknown_ids_causes_few_fetches_and_leaves_known_keys_working() {
    for preset in BOTH_KINDS {
        let stand_in = StandIn::new(preset).await;
        let (app, known) = (
            stand_in.receiver(patient().min_interval(Duration::ZERO)),
            genuine(preset),
        );
        let flood: Vec<_> = (2..32)
            .map(|number| naming(preset, &key_id(preset, number)))
            .collect();
        assert_eq!(status(&app, known.request()).await, 200, "{preset}");
        let mut statuses = Vec::new();
        for signed in flood {
            statuses.push(status(&app, signed.request()).await);
        }
        assert!(
            statuses.iter().all(|status| matches!(status, 401 | 503)),
            "{preset}: {statuses:?}"
        );
        assert_eq!((statuses[0], statuses[29]), (401, 503), "{preset}");
        let fetches = stand_in.count();
        assert!(fetches - 1 <= 10, "{preset} fetched {fetches} times");
        assert_eq!(
            (status(&app, known.request()).await, stand_in.count()),
            (200, fetches),
            "{preset}"
        );
    }
}

#[tokio::test]
async fn a_failed_fetch_is_answered_with_503_and_the_retry_succeeds() {
    for preset in BOTH_KINDS {
        let (signed, keys) = (genuine(preset), published(preset, 1));
        let failures = [
            (
                "an error",
                Answer::Status(StatusCode::INTERNAL_SERVER_ERROR),
            ),
            (
                "a rate limit",
                Answer::Status(StatusCode::TOO_MANY_REQUESTS),
            ),
            ("a redirect", Answer::Redirect(keys.clone())),
            (
                "too much",
                Answer::Keys(format!("{keys}{}", " ".repeat(2 << 20))),
            ),
            ("no key", Answer::Keys("<html></html>".to_owned())),
        ];
        for (case, failure) in failures {
            let stand_in = StandIn::new(preset).await;
            let app = stand_in.receiver(patient().min_interval(Duration::ZERO));
            stand_in.answer(failure);
            let response = send(&app, signed.request()).await;
            assert_eq!(
                refusal(&response),
                (503, RejectionKind::VerifierUnavailable),
                "{preset}: {case}"
            );
            assert_eq!(stand_in.count(), 1, "{preset}: {case}");
            stand_in.answer(Answer::Keys(keys.clone()));
            assert_eq!(
                status(&app, signed.request()).await,
                200,
                "{preset}: {case}"
            );
        }
    }
}

#[tokio::test]
async fn a_fetch_that_hangs_is_answered_with_503() {
    for preset in BOTH_KINDS {
        let stand_in = StandIn::new(preset).await;
        stand_in.answer(Answer::Wait);
        let app = stand_in.receiver(KeyTiming::new().timeout(Duration::from_millis(50)));
        let response = tokio::time::timeout(PATIENCE, send(&app, genuine(preset).request()))
            .await
            .unwrap();
        assert_eq!(
            refusal(&response),
            (503, RejectionKind::VerifierUnavailable),
            "{preset}"
        );
    }
}

#[tokio::test]
async fn a_failure_is_remembered_for_a_while() {
    for preset in BOTH_KINDS {
        let stand_in = StandIn::new(preset).await;
        stand_in.answer(Answer::Status(StatusCode::BAD_GATEWAY));
        let (app, signed) = (
            stand_in.receiver(patient().min_interval(Duration::from_hours(1))),
            genuine(preset),
        );
        for _ in 0..3 {
            assert_eq!(status(&app, signed.request()).await, 503, "{preset}");
        }
        assert_eq!(stand_in.count(), 1, "{preset}");
    }
}

#[tokio::test]
async fn a_certificate_counts_only_if_it_is_the_whole_reply_and_the_providers_own() {
    let sns_certificate = verifying_key("aws-sns");
    let cases = [
        ("aws-sns", format!("<Error>{sns_certificate}</Error>")),
        ("aws-sns", format!("{sns_certificate}and more")),
        ("aws-sns", rsa_certificate("sns.other.example", CURRENT)),
        ("aws-sns", rsa_certificate("sns.amazonaws.com", EXPIRED)),
        ("paypal", RSA.public.clone()),
        (
            "paypal",
            rsa_certificate("messageverificationcerts.other.example", CURRENT),
        ),
        ("paypal", verifying_key("paypal-sandbox")),
    ];
    for (index, (preset, reply)) in cases.into_iter().enumerate() {
        let stand_in = StandIn::new(preset).await;
        stand_in.answer(Answer::Keys(reply));
        let status = status(&stand_in.receiver(patient()), genuine(preset).request()).await;
        assert!(matches!(status, 401 | 503), "case {index}: {status}");
        assert_eq!(stand_in.count(), 1, "case {index}");
    }
}

#[tokio::test]
async fn a_cached_key_outlasts_an_outage() {
    // A firewall or a rate limit in front of the keys may answer 403.
    let outages = BOTH_KINDS.map(|preset| (preset, StatusCode::SERVICE_UNAVAILABLE));
    for (preset, outage) in outages
        .into_iter()
        .chain([("aws-sns", StatusCode::FORBIDDEN)])
    {
        let stand_in = StandIn::new(preset).await;
        let (app, signed) = (stand_in.receiver(restless()), genuine(preset));
        assert_eq!(status(&app, signed.request()).await, 200, "{preset}");
        stand_in.answer(Answer::Status(outage));
        // A second refresh begins only when the first has failed.
        let failed_twice = stand_in.count() + 2;
        until("two refreshes failed", async || {
            assert_eq!(status(&app, signed.request()).await, 200, "{preset}");
            stand_in.count() >= failed_twice
        })
        .await;
        assert_eq!(status(&app, signed.request()).await, 200, "{preset}");
    }
}

#[tokio::test]
async fn a_retired_key_stops_working_after_a_refresh() {
    let expired = with(
        serde_json::from_str(&published("plaid", 1)).unwrap(),
        "/key/expired_at",
        SIGNED_AT - 60,
    );
    let cases = [
        ("griffin", Answer::Keys(published("griffin", 2))),
        ("pawapay", Answer::Keys(published("pawapay", 2))),
        ("plaid", Answer::Keys(expired.to_string())),
        ("circle", Answer::Status(StatusCode::NOT_FOUND)),
    ];
    for (preset, retirement) in cases {
        let stand_in = StandIn::new(preset).await;
        let (app, signed) = (stand_in.receiver(restless()), genuine(preset));
        assert_eq!(status(&app, signed.request()).await, 200, "{preset}");
        stand_in.answer(retirement);
        until("the key was refused", async || {
            status(&app, signed.request()).await != 200
        })
        .await;
        assert_eq!(status(&app, signed.request()).await, 401, "{preset}");
        if matches!(preset, "griffin" | "pawapay") {
            assert_eq!(
                status(&app, naming(preset, &key_id(preset, 2)).request()).await,
                200,
                "{preset}"
            );
        }
    }
}

#[tokio::test]
async fn a_key_that_cannot_be_refreshed_is_given_up_in_the_end() {
    let stand_in = StandIn::new("griffin").await;
    let (app, signed) = (
        stand_in.receiver(restless().keep_for(Duration::ZERO)),
        genuine("griffin"),
    );
    assert_eq!(status(&app, signed.request()).await, 200);
    stand_in.answer(Answer::Status(StatusCode::BAD_GATEWAY));
    until("the key was given up", async || {
        status(&app, signed.request()).await == 503
    })
    .await;
}
