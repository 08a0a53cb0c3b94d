//! Event keys are stored data. A failure here means that a release would run old events again.

use tower_webhook::delivery::{Environment, Finality, Identity};
use tower_webhook::inbox::{Enqueued, Inbox, NewEvent};
use tower_webhook::providers::{
    Preset, adyen_header, afriex, interswitch, peach_checkout, transfaar, xendit,
};
use tower_webhook::testing::{Draft, Sender};
use tower_webhook::{Delivery, Provider};

use crate::support::*;

fn delivered(preset: Preset, event: &str, change: impl Fn(Draft) -> Draft) -> Delivery {
    let sender = Sender::new(preset).unwrap();
    sender
        .provider()
        .verify(&change(sender.event(event)).sign("/").unwrap())
        .unwrap()
}

/// The documented derivation, by openssl.
fn derived(parts: &[&[u8]]) -> String {
    let framed: Vec<u8> = parts
        .iter()
        .flat_map(|part| [&(part.len() as u64).to_be_bytes()[..], part].concat())
        .collect();
    hex(openssl(&["dgst", "-sha256", "-binary"], framed))
}

#[test]
fn keys_follow_the_documented_derivation() {
    let key = |provider: Provider| {
        provider
            .verify(&valid())
            .unwrap()
            .event_key()
            .unwrap()
            .to_string()
    };
    let body_hash = openssl(&["dgst", "-sha256", "-binary"], BODY);
    assert_eq!(
        key(provider()),
        derived(&[b"transfaar", b"production", b"", b"content", &body_hash])
    );

    let by = |parts: [&'static str; 2]| {
        provider()
            .account("m")
            .identify(move |_| Identity::new().with_key(parts.map(Some)))
    };
    assert_eq!(
        key(by(["ab", "c"])),
        derived(&[b"transfaar", b"production", b"m", b"parts", b"ab", b"c"])
    );
    assert_eq!(
        key(by(["abc", ""])),
        derived(&[b"transfaar", b"production", b"m", b"content", &body_hash])
    );

    let polled = delivered(afriex::SANDBOX, "TRANSACTION.UPDATED", |draft| draft)
        .event_key()
        .unwrap()
        .to_string();
    let parts = [
        "afriex",
        "sandbox",
        "",
        "parts",
        "TRANSACTION.UPDATED",
        "65f0000000000000000000a1",
        "SUCCESS",
        "2026-03-02T09:20:41.876Z",
    ];
    assert_eq!(polled, derived(&parts.map(str::as_bytes)));
}

#[test]
fn every_samples_key_and_subject_is_frozen() {
    let (mut lines, time) = (String::new(), "2026-03-02T09:15:04Z".parse().unwrap());
    for preset in Preset::all() {
        let sender = sender_of(*preset, 0);
        let provider = sender.provider().clock(move || time);
        for sample in preset.samples() {
            let delivery = provider
                .verify(
                    &sender
                        .event(sample.name())
                        .signed_at(time)
                        .sign("/hooks")
                        .unwrap(),
                )
                .unwrap();
            let subject = delivery
                .identity()
                .subject()
                .map(|subject| format!("{}:{}", subject.kind(), subject.id()));
            let told = [delivery.event_key().map(|key| key.to_string()), subject]
                .map(|part| part.unwrap_or("-".into()));
            lines += &format!("{} {} {}\n", preset.name(), sample.name(), told.join(" "));
        }
    }
    let frozen = include_str!("event_keys.txt");
    let new: Vec<_> = lines
        .lines()
        .filter(|line| !frozen.lines().any(|known| known == *line))
        .collect();
    assert!(
        new.is_empty(),
        "add a new sample's line to event_keys.txt, and never change one:\n{}",
        new.join("\n")
    );
    assert_eq!(lines.lines().count(), frozen.lines().count());
}

/// The preset under its former rule, which keyed by the signed content and knew no test events.
fn by_former_rule(preset: Preset, sender: &Sender) -> Provider {
    Provider::new(
        preset.name(),
        preset.scheme().unwrap(),
        sender.key().unwrap().verifying_key(),
    )
    .unwrap()
}

#[tokio::test]
async fn what_xendit_sent_under_its_former_key_stays_a_duplicate() {
    let (sender, inbox) = (
        Sender::new(xendit::PRESET).unwrap(),
        Inbox::connect("sqlite::memory:").await.unwrap(),
    );
    let (former, request) = (
        by_former_rule(xendit::PRESET, &sender),
        sender.event("payment.succeeded").sign("/").unwrap(),
    );
    let key = former.verify(&request).unwrap().event_key().unwrap();
    assert_eq!(
        key.to_string(),
        "bb98594666b8d911cd1eb0db7ae471a9d49f70d9bcf9ea7196d72eac3ac5b849"
    );
    for (provider, is_duplicate) in [(former, false), (sender.provider(), true)] {
        let outcome = inbox
            .enqueue(NewEvent::from(&provider.verify(&request).unwrap()))
            .await
            .unwrap();
        assert_eq!(outcome == Enqueued::Duplicate, is_duplicate);
    }
}

/// These presets' former samples were test events. Only the environment in their keys has changed.
#[test]
fn a_sample_that_was_a_test_event_keeps_its_rule() {
    for (preset, frozen) in [
        (
            adyen_header::PRESET,
            "1910bcafe1f24548b4b40c39e97e14eca5441452349c441f238bf9741d92fc4a",
        ),
        (
            peach_checkout::PRESET,
            "90fc1a832ec9c5325ebdd727bb1a236bcb92faa92db753849629fefe074de462",
        ),
    ] {
        let sender = Sender::new(preset).unwrap();
        let request = sender
            .clone()
            .environment(Environment::Sandbox)
            .event(preset.samples()[0].name())
            .sign("/")
            .unwrap();
        let key = |provider: Provider| provider.verify(&request).unwrap().event_key().unwrap();
        assert_eq!(key(by_former_rule(preset, &sender)).to_string(), frozen);
        assert_eq!(
            key(sender.provider()),
            key(by_former_rule(preset, &sender).environment(Environment::Sandbox))
        );
    }
}

#[test]
fn afriex_deletions_of_two_payment_methods_are_two_events() {
    let deleted = |id: &'static str| {
        delivered(afriex::SANDBOX, "PAYMENT_METHOD.DELETED", |draft| {
            draft.set("/data/paymentMethodId", id)
        })
    };
    assert_ne!(deleted("a").event_key(), deleted("b").event_key());
    assert_eq!(deleted("a").event_key(), deleted("a").event_key());
    assert_eq!(
        delivered(afriex::SANDBOX, "CUSTOMER.UPDATED", |draft| draft
            .set("/data/updatedAt", ""))
        .event_key(),
        None
    );
}

#[test]
fn ids_that_a_float_would_round_are_not_one_event() {
    let by_id = provider().identify(|payload| Identity::new().with_key([payload.text("/id")]));
    let key = |id| {
        by_id
            .verify(&signed(format!(r#"{{"id":{id}}}"#)))
            .unwrap()
            .event_key()
    };
    assert_ne!(
        key("123456789012345678901234567890"),
        key("123456789012345678901234567891")
    );
}

#[test]
fn identities_say_whether_the_subject_is_final() {
    let cases = [
        (
            afriex::SANDBOX,
            "TRANSACTION.UPDATED",
            "/data/status",
            "SUCCESS",
            Finality::Final,
        ),
        (
            afriex::SANDBOX,
            "TRANSACTION.UPDATED",
            "/data/status",
            "IN_REVIEW",
            Finality::Pending,
        ),
        (
            afriex::SANDBOX,
            "CUSTOMER.CREATED",
            "/data/status",
            "SUCCESS",
            Finality::Unknown,
        ),
        (
            transfaar::PRESET,
            "transaction",
            "/status",
            "FAILED",
            Finality::Final,
        ),
        (
            transfaar::PRESET,
            "transaction",
            "/status",
            "ON_HOLD",
            Finality::Pending,
        ),
        (
            interswitch::PRESET,
            "TRANSACTION.COMPLETED",
            "/data/responseCode",
            "00",
            Finality::Final,
        ),
        (
            interswitch::PRESET,
            "TRANSACTION.COMPLETED",
            "/data/responseCode",
            "51",
            Finality::Final,
        ),
        (
            interswitch::PRESET,
            "TRANSACTION.UPDATED",
            "/data/responseCode",
            "00",
            Finality::Pending,
        ),
    ];
    for (preset, event, field, value, finality) in cases {
        let delivery = delivered(preset, event, |draft| draft.set(field, value));
        assert_eq!(delivery.identity().finality(), finality, "{event} {value}");
    }
}
