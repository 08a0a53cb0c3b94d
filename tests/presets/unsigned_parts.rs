//! Alters each part of each sample after it was signed, and checks what may follow.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use http::Request;
use serde_json::Value;
use tower_webhook::delivery::Environment;
use tower_webhook::providers::{Preset, Sample};
use tower_webhook::signature::Coverage;
use tower_webhook::testing::Sender;

use crate::support::*;

/// The request carries a secret and no signature, so whoever could replay it could as well write a
/// new one.
const BEARERS: &str =
    "chargebee flutterwave-v3 google-pubsub mollie-classic mono mpesa phonepe telegram xendit";

/// The parts whose change gives another live event. Any other change is refused, a duplicate or a
/// test event.
const NEW_EVENT: [(&str, &str); 8] = [
    // Behind a URL secret.
    (
        "midtrans",
        "/fraud_status /refund_amount /transaction_id /transaction_status",
    ),
    ("paymob", "/obj/captured_amount /obj/refunded_amount_cents"),
    // Equal bytes can be distinct events. The headers say which, and the body is wholly signed.
    ("bitbucket", "x-event-key x-request-uuid"),
    ("github", "x-github-event"),
    ("sanity", "idempotency-key sanity-operation"),
    ("shopify", "x-shopify-topic"),
    // Insecure by name. They have no event key.
    (
        "smile-id-insecure",
        "/PartnerParams/job_id /PartnerParams/job_type /PartnerParams/user_id /ResultCode /SmileJobID",
    ),
    (
        "smile-id-v3-insecure",
        "/job_id /partner_params/job_id /partner_params/user_id /status",
    ),
];

/// The unsigned flags. Flipping one makes a test event, whose key is not the real event's.
const TEST_EVENT: [(&str, &str); 2] = [("adyen", "/live"), ("mercado-pago", "/live_mode")];

/// The pointers to all strings, numbers and booleans in `value`.
pub(crate) fn leaves(value: &Value, at: &str) -> Vec<String> {
    match value {
        Value::Object(fields) => fields
            .iter()
            .flat_map(|(name, value)| leaves(value, &format!("{at}/{name}")))
            .collect(),
        Value::Array(items) => items
            .iter()
            .enumerate()
            .flat_map(|(index, value)| leaves(value, &format!("{at}/{index}")))
            .collect(),
        _ => vec![at.to_owned()],
    }
}

fn other_than(value: &Value) -> Value {
    match value {
        Value::Bool(flag) => (!flag).into(),
        Value::Number(number) => (number.as_i64().unwrap_or_default() + 1).into(),
        Value::String(text) if text == "true" => "false".into(),
        _ => "another".into(),
    }
}

/// The sample, in the spelling that serde_json gives it again after a change.
fn signed(sender: &Sender, sample: &Sample) -> Request<Bytes> {
    let body = serde_json::from_str::<Value>(sample.body())
        .map_or(sample.body().into(), |tree| tree.to_string());
    sample
        .headers()
        .iter()
        .fold(sender.body(body), |draft, (name, value)| {
            draft.header(name, value)
        })
        .sign("/")
        .unwrap()
}

/// Each field of the body and the query, and each of the sample's headers, with the request in
/// which it is changed.
fn alterations(request: &Request<Bytes>, sample: &Sample) -> Vec<(String, Request<Bytes>)> {
    let changed_forms = |form: &str| {
        let fields = form
            .split('&')
            .filter_map(|field| Some((field, field.split_once('=')?.0)));
        fields
            .map(|(field, name)| {
                (
                    format!("/{name}"),
                    form.replace(field, &format!("{name}=another")),
                )
            })
            .collect()
    };
    let bodies: Vec<(String, String)> = match serde_json::from_slice::<Value>(request.body()) {
        Ok(tree) => Vec::from_iter(leaves(&tree, "").into_iter().map(|pointer| {
            let mut changed = tree.clone();
            *changed.pointer_mut(&pointer).unwrap() = other_than(tree.pointer(&pointer).unwrap());
            (pointer, changed.to_string())
        })),
        Err(_) => changed_forms(str::from_utf8(request.body()).unwrap()),
    };
    let mut all: Vec<_> = bodies
        .into_iter()
        .map(|(part, body)| (part, request.clone().map(|_| body.into())))
        .collect();
    for (part, query) in changed_forms(request.uri().query().unwrap_or_default()) {
        let mut changed = request.clone();
        *changed.uri_mut() = format!("{}?{query}", request.uri().path()).parse().unwrap();
        all.push((part, changed));
    }
    for (name, _) in sample.headers() {
        let mut changed = request.clone();
        changed
            .headers_mut()
            .insert(*name, "another".parse().unwrap());
        all.push(((*name).to_owned(), changed));
    }
    all
}

#[test]
fn changing_an_unsigned_part_makes_a_new_event_only_where_that_is_listed() {
    let (mut new, mut tests) = (
        BTreeMap::<_, BTreeSet<_>>::new(),
        BTreeMap::<_, BTreeSet<_>>::new(),
    );
    for preset in Preset::all() {
        let (name, sender) = (preset.name(), sender_of(*preset, 0));
        let (provider, is_bearer) = (
            sender.provider(),
            BEARERS.split(' ').any(|bearer| bearer == name),
        );
        let is_whole = provider.scheme().coverage() == Coverage::WholeBody;
        for sample in preset
            .samples()
            .iter()
            .filter(|sample| !is_whole || !sample.headers().is_empty())
        {
            let request = signed(&sender, sample);
            let real = provider
                .verify(&request)
                .unwrap_or_else(|error| panic!("{name}: {error}"));
            for (part, mut altered) in alterations(&request, sample) {
                let Ok(replay) = provider.verify(&altered) else {
                    continue;
                };
                assert!(!is_whole || !part.starts_with('/'), "{name} {part}");
                if is_bearer {
                    assert_eq!(replay.coverage(), Coverage::Nothing, "{name}");
                } else if replay.scope() != real.scope() {
                    assert_eq!(
                        replay.scope().environment(),
                        Environment::Sandbox,
                        "{name} {part}"
                    );
                    assert_ne!(replay.event_key(), real.event_key(), "{name} {part}");
                    tests.entry(name).or_default().insert(part.clone());
                } else if replay.event_key().is_none() || replay.event_key() != real.event_key() {
                    new.entry(name).or_default().insert(part.clone());
                }
                if preset.url_secret_role().is_some() {
                    *altered.uri_mut() = format!("/hooks?{}", altered.uri().query().unwrap_or(""))
                        .parse()
                        .unwrap();
                    assert!(
                        provider.verify(&altered).is_err(),
                        "{name} {part}, without the URL's secret"
                    );
                }
            }
        }
    }
    let listed = |table: &[(&'static str, &str)]| -> BTreeMap<_, BTreeSet<_>> {
        table
            .iter()
            .map(|(name, parts)| (*name, parts.split(' ').map(str::to_owned).collect()))
            .collect()
    };
    assert_eq!(new, listed(&NEW_EVENT));
    assert_eq!(tests, listed(&TEST_EVENT));
    for name in ["midtrans", "paymob"] {
        assert!(
            Preset::named(name).unwrap().url_secret_role().is_some(),
            "{name}"
        );
    }
}
