//! Where only fields are signed, any body that verifies shows the handler the values that were
//! signed. No body panics a verifier, diagnosis or a typed event.
#![no_main]

use std::sync::LazyLock;

use bytes::Bytes;
use http::Request;
use serde_json::Value;
use tower_webhook::delivery::Payload;
use tower_webhook::providers::{
    Preset, adyen, afriex, flutterwave_v3, interswitch, korapay, nomba, transfaar, twilio,
};
use tower_webhook::testing::{Sender, SigningKey};
use tower_webhook::{Provider, Timestamp};

const ITEM: &str = "/notificationItems/0/NotificationRequestItem";

/// Where, how many bytes go, and what comes in their place.
type Edit<'a> = (u16, u8, &'a [u8]);

struct Case {
    provider: Provider,
    request: Request<Bytes>,
    signed: Vec<String>,
}

static CASES: LazyLock<[Case; 7]> = LazyLock::new(|| {
    let case = |preset: Preset, signed: &[&str]| {
        // A fixed key, since Adyen's signature is in the body that the corpus edits.
        let key = SigningKey::parse(&preset.scheme().unwrap(), "00112233").unwrap();
        let sender = Sender::from_preset(preset, Some(key), Sender::PUBLIC_URL).unwrap();
        let request = sender
            .event(preset.samples()[0].name())
            .signed_at(Timestamp::UNIX_EPOCH)
            .sign("/")
            .unwrap();
        let provider = sender.provider().clock(|| Timestamp::UNIX_EPOCH);
        Case {
            provider,
            request,
            signed: signed
                .iter()
                .map(|pointer| pointer.replace('~', ITEM))
                .collect(),
        }
    };
    [
        case(
            korapay::PRESET,
            &["/data/amount", "/data/status", "/data/reference"],
        ),
        case(
            nomba::PRESET,
            &[
                "/event_type",
                "/requestId",
                "/data/transaction/transactionId",
            ],
        ),
        case(
            adyen::PRESET,
            &[
                "~/pspReference",
                "~/amount/value",
                "~/eventCode",
                "~/success",
            ],
        ),
        case(twilio::PRESET, &[]),
        case(transfaar::PRESET, &[]),
        case(interswitch::PRESET, &[]),
        case(flutterwave_v3::PRESET, &[]),
    ]
});

// Edits a validly signed body, since random bytes would never verify.
libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Edit<'_>>)| {
    let (choice, edits) = input;
    let case = &CASES[usize::from(choice) % CASES.len()];
    let mut body = case.request.body().to_vec();
    for (at, removed, inserted) in edits {
        let start = usize::from(at) % (body.len() + 1);
        body.splice(
            start..body.len().min(start + usize::from(removed)),
            inserted.iter().copied(),
        );
    }
    let request = case.request.clone().map(|_| Bytes::from(body));

    let (original, edited) = (
        Payload::new(case.request.body().clone()),
        Payload::new(request.body().clone()),
    );
    match case.provider.verify(&request) {
        Ok(delivery) => {
            assert!(
                delivery.event_key().is_some()
                    && (case.signed.is_empty() || edited.parse::<Value>().is_ok())
            );
            for pointer in &case.signed {
                assert_eq!(edited.text(pointer), original.text(pointer), "{pointer}");
            }
        }
        Err(_) if choice > 223 => _ = case.provider.diagnose(&request),
        Err(_) => {}
    }
    let _ = case.provider.identity_of(&edited);
    let _ = edited.parse::<afriex::Event>();
    let _ = edited.parse::<transfaar::Event>();
    let _ = edited.parse::<interswitch::Event>();
    let _ = edited.parse::<flutterwave_v3::Event>();
});
