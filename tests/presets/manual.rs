//! Checks the manual's table of providers against what the presets do.

use tower_webhook::delivery::{Environment, Payload};
use tower_webhook::providers::{Preset, Setup};
use tower_webhook::testing::Draft;

use crate::URL_SECRET;
use crate::support::*;
use crate::unsigned_parts::leaves;

const MANUAL: &str = include_str!("../../docs/providers.md");

const ID_HEADERS: [&str; 4] = [
    "webhook-id",
    "svix-id",
    "finch-event-id",
    "twitch-eventsub-message-id",
];

/// Each preset with its row.
fn rows() -> Vec<(Preset, [&'static str; 10])> {
    let cells = |line: &'static str| {
        line.trim_matches('|')
            .split('|')
            .map(str::trim)
            .collect::<Vec<_>>()
    };
    let rows = MANUAL
        .lines()
        .filter(|line| line.starts_with("| `"))
        .filter_map(|line| cells(line).try_into().ok());
    rows.map(|row: [&str; 10]| (Preset::named(row[0].trim_matches('`')).expect(row[0]), row))
        .collect()
}

#[test]
fn the_tables_have_each_presets_scheme_coverage_tolerance_and_needs() {
    let mut names: Vec<_> = rows().iter().map(|(preset, _)| preset.name()).collect();
    let mut all: Vec<_> = Preset::all().iter().map(Preset::name).collect();
    names.sort();
    all.sort();
    assert_eq!(names, all);
    assert!(include_str!("../../README.md").contains(&format!("{} presets", all.len())));
    for (preset, [name, scheme, signed, _, _, replay, needs, ..]) in rows() {
        let provider = sender_of(preset, 0).provider();
        assert!(
            MANUAL
                .lines()
                .any(|line| line.starts_with("- [") && line.contains(name)),
            "{name} is not in the index"
        );
        assert_eq!(scheme, provider.scheme().to_string(), "{name}");
        assert!(
            signed.starts_with(&provider.scheme().coverage().as_str().replace('_', " ")),
            "{name}"
        );
        let tolerance = match provider
            .scheme()
            .tolerance()
            .map(|tolerance| tolerance.as_secs() / 60)
        {
            None => "none".to_owned(),
            Some(minutes @ ..60) => format!("{minutes} min"),
            Some(minutes) => format!("{} h", minutes / 60),
        };
        assert_eq!(replay, tolerance, "{name}");
        assert_eq!(
            needs.contains("URL"),
            provider.scheme().signs_url(),
            "{name}"
        );
        assert_eq!(needs.contains("fetches"), preset.fetches_keys(), "{name}");
        assert_eq!(
            needs.contains("allowlist on"),
            !provider.allowlist().is_empty(),
            "{name}"
        );
        assert!(
            preset
                .required_options()
                .all(|option| needs.contains(option)),
            "{name}"
        );
    }
}

#[test]
fn the_table_says_which_presets_have_a_published_vector() {
    let Some(vectors) = Vector::all() else { return };
    for (_, [name, .., evidence, keys_evidence]) in rows() {
        assert!(
            ["docs", "bodies", "third party", "guess"].contains(&keys_evidence),
            "{name}"
        );
        assert!(
            ["vector", "sdk", "docs", "third party"].contains(&evidence),
            "{name}"
        );
        assert_eq!(
            evidence == "vector",
            vectors
                .iter()
                .any(|vector| vector.provider == name.trim_matches('`')),
            "{name}"
        );
    }
}

#[test]
fn the_table_says_how_a_test_event_is_told() {
    for (preset, [name, _, _, told, ..]) in rows() {
        let (sender, sample) = (sender_of(preset, 0), preset.samples()[0].name());
        let environment = |draft: Draft| {
            let delivery = sender.provider().verify(&draft.sign("/").unwrap());
            delivery
                .unwrap_or_else(|error| panic!("{name}: {error}"))
                .scope()
                .environment()
        };
        assert_eq!(
            environment(sender.event(sample)) == Environment::Sandbox,
            told == "always",
            "{name}"
        );
        let has_sandbox = Preset::named(&format!("{}-sandbox", preset.name())).is_some();
        assert_eq!(told.contains("sandbox preset"), has_sandbox, "{name}");

        for sign in told
            .split('`')
            .skip(1)
            .step_by(2)
            .map(|sign| sign.replace('…', "0123456789"))
        {
            let Some((place, value)) = sign.split_once('=') else {
                let with_key = |key: &str| {
                    preset
                        .provider(&Setup::new().key(key).url_secret(URL_SECRET))
                        .unwrap()
                };
                assert!(
                    with_key(&sign).has_test_key() && !with_key(SECRET).has_test_key(),
                    "{name} {sign}"
                );
                continue;
            };
            let draft = sender.event(sample);
            let draft = if place.starts_with('/') {
                draft.set(place, value)
            } else {
                draft.header(place, value)
            };
            assert_eq!(environment(draft), Environment::Sandbox, "{name} {sign}");
        }

        // A sandbox's samples carry the flag, so that a production receiver takes them for tests
        // too.
        let of_sandbox = sender.clone().environment(Environment::Sandbox);
        for sample in preset
            .samples()
            .iter()
            .filter(|sample| told != "always" && sample.name() != "VERIFY")
        {
            let draft = of_sandbox.event(sample.name());
            assert_eq!(
                draft.body() != sample.body().as_bytes(),
                told.contains("`/"),
                "{name} {}",
                sample.name()
            );
            assert_eq!(
                environment(draft) == Environment::Sandbox,
                told.contains("`/"),
                "{name} {}",
                sample.name()
            );
        }
    }
}

#[test]
fn the_table_says_who_else_can_hold_a_signature() {
    for (preset, [name, _, signed, _, holder, _, needs, ..]) in rows() {
        assert!(
            !holder.starts_with("nobody") || signed.starts_with("whole body"),
            "{name}"
        );
        assert_eq!(
            holder.contains("URL secret"),
            preset.url_secret_role().is_some(),
            "{name}"
        );
        assert_eq!(
            needs.contains("secret in the path"),
            preset.url_secret_role().is_some(),
            "{name}"
        );
        assert_eq!(
            holder.contains("any result"),
            name.contains("insecure"),
            "{name}"
        );
        assert_eq!(
            needs.contains("a store"),
            sender_of(preset, 0).provider().needs_store(),
            "{name}"
        );
    }
}

/// The cell, up to any `;`, describes the first sample. Of its fields, those named and no others
/// must change the key.
#[test]
fn the_table_names_the_fields_of_each_event_key() {
    let (mut wrong, now) = (Vec::new(), tower_webhook::Timestamp::now());
    for (preset, [name, _, signed, .., key, _, _]) in rows() {
        let (sender, sample) = (sender_of(preset, 0), preset.samples()[0]);
        // `None` for a change that cannot be signed, or is refused.
        let key_of = |draft: Draft| {
            Some(
                sender
                    .provider()
                    .verify(&draft.signed_at(now).sign("/").ok()?)
                    .ok()?
                    .event_key(),
            )
        };
        let (draft, tree) = (
            sender.event(sample.name()),
            Payload::new(sample.body()).json().clone(),
        );
        // Setting a field sorts the others, so the draft starts sorted.
        let draft = if tree.is_null() {
            draft
        } else {
            draft.set(if tree.is_array() { "/0/pad" } else { "/pad" }, 1)
        };
        let draft = ID_HEADERS
            .iter()
            .fold(draft, |draft, id| draft.header(id, "msg_1"));
        let original = key_of(draft.clone());

        let rule = key.split(';').next().unwrap();
        let named: Vec<_> = rule
            .split('`')
            .skip(1)
            .step_by(2)
            .map(|part| part.replace('*', "0"))
            .collect();
        let is_named = |field: &String| {
            named
                .iter()
                .any(|part| field == part || field.starts_with(&format!("{part}/")))
        };
        let in_form =
            form_urlencoded::parse(sample.body().as_bytes()).map(|(name, _)| format!("/{name}"));
        let fields = if tree.is_null() {
            in_form.collect()
        } else {
            leaves(&tree, "")
        };
        let (mut changing, mut idle) = (Vec::new(), Vec::new());
        for field in fields {
            let other = key_of(draft.clone().set(&field, "another"));
            // The signer puts back the time, and what must name the receiver.
            let sent = draft
                .clone()
                .set(&field, "another")
                .sign("/")
                .map(|sent| format!("{} {:?}", sent.uri(), sent.body()));
            if other.is_some() && other != original {
                changing.push(field);
            } else if other.is_some() && sent.is_ok_and(|sent| sent.contains("another")) {
                idle.push(field);
            }
        }
        let mut holds = match rule {
            "none" => original == Some(None),
            _ if rule.starts_with("every ") => idle.len() <= 1 && !changing.is_empty(),
            _ if rule.starts_with("signed content") && signed.starts_with("whole") => {
                idle.is_empty() && !changing.is_empty()
            }
            _ if rule.starts_with("signed content") => {
                !changing.is_empty() && !idle.iter().any(is_named)
            }
            _ => changing.iter().all(is_named) && !idle.iter().any(is_named),
        };
        for header in named
            .iter()
            .filter(|part| !part.starts_with('/') && !rule.starts_with("every "))
        {
            holds &= key_of(draft.clone().header(header, "another")) != original;
        }
        if original.is_none() || !holds {
            wrong.push(format!(
                "{name}: {changing:?} change the key, and {idle:?} do not"
            ));
        }
    }
    assert_eq!(wrong, [""; 0]);
}
