//! `send --story`, and what `providers` says of payments.

use serde_json::{Value, json};

use super::with_keys;
use crate::harness::Folder;

const STRIPE: &str = "--provider stripe --key-file stripe/secret.key";

#[test]
fn providers_says_which_presets_have_payments_and_stories() {
    let folder = Folder::new();
    let listed = folder.run("providers --json").json();
    let about = |name| listed.iter().find(|preset| preset["name"] == name).unwrap();
    assert_eq!(
        [&about("github")["payments"], &about("github")["stories"]],
        [&json!(false), &json!([])]
    );
    assert_eq!(
        [
            &about("adyen")["payments"],
            &about("adyen")["payment_options"]
        ],
        [&json!(true), &json!(["capture"])]
    );
    assert_eq!(about("stripe")["payment_options"], json!([]));
    assert_eq!(about("pawapay")["payment_options"], json!(["callback-url"]));
    let table = folder
        .run("providers --payments")
        .ends(
            0,
            "paid partly-refunded refund-failed disputed payout-returned",
        )
        .out;
    assert_eq!(
        table.lines().count() - 1,
        listed
            .iter()
            .filter(|preset| preset["payments"] == true)
            .count()
    );
}

#[test]
fn a_story_is_repeated_shuffled_and_edited() {
    let folder = with_keys(&["stripe"]);
    let mut listener = folder.listen(&format!("{STRIPE} --allow 127.0.0.1 --json"));
    let url = listener.url.clone();
    let tell = |flags: &str| {
        folder
            .run(&format!(
                "send {STRIPE} --story refund-failed {flags} {url}"
            ))
            .ends(0, "200 OK")
    };
    let names = |out: &str| {
        Vec::from_iter(
            out.lines()
                .map(|line| line.split("  ").nth(1).unwrap().to_owned()),
        )
    };

    let usual =
        names(&tell("--sandbox --reference order-77 --amount 25.00·EUR --set /account=acct_1").out);
    assert_eq!(usual.last().unwrap(), "refund.failed");
    let events: Vec<Value> = usual
        .iter()
        .map(|_| serde_json::from_str(&listener.line()).unwrap())
        .collect();
    let bodies: Vec<_> = events
        .iter()
        .map(|event| event["body"].as_str().unwrap())
        .collect();
    assert!(events.iter().all(|event| event["environment"] == "sandbox"));
    assert!(
        bodies
            .iter()
            .all(|body| body.contains(r#""account":"acct_1""#))
    );
    assert!(
        ["order-77", "2500", "eur"]
            .iter()
            .all(|words| bodies[0].contains(words)),
        "{}",
        bodies[0]
    );

    let repeated = names(&tell("--repeat 5").out);
    assert_eq!(repeated, [&usual[..]; 5].concat());
    let shuffled = tell("--repeat 5 --shuffle");
    let mut order = names(&shuffled.out);
    assert_eq!(
        names(
            &tell(&format!(
                "--repeat 5 {}",
                shuffled.err.split(' ').next_back().unwrap()
            ))
            .out
        ),
        order
    );
    assert_ne!(order, repeated);
    order.sort();
    assert!(
        order
            .chunks(5)
            .all(|same| same.iter().all(|name| *name == same[0]))
            && order.len() == repeated.len()
    );
}

#[test]
fn a_story_that_cannot_be_told_says_why() {
    let folder = with_keys(&["stripe", "github", "adyen", "mpesa"]);
    let closed = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    for (provider, flags, words) in [
        ("stripe", "--story refunded", "partly-refunded"),
        (
            "stripe",
            "--story paid --event charge.refunded",
            "cannot be used with",
        ),
        (
            "stripe",
            "--event charge.refunded --shuffle",
            "cannot be used with",
        ),
        (
            "stripe",
            "--event charge.refunded --reference a",
            "cannot be used with",
        ),
        (
            "stripe",
            "--story paid --amount 25",
            "such as `2500.50 NGN`",
        ),
        (
            "stripe",
            "--story paid --amount 0.001·USD",
            "cannot tell paid with 0.001 USD",
        ),
        ("stripe", "--story paid --repeat 4000000000", "--repeat"),
        ("github", "--story paid", "github has no stories"),
        ("mpesa", "--story disputed", "it has: paid"),
        ("adyen", "--story paid", "option capture"),
    ] {
        folder
            .run(&format!("send --provider {provider} --key-file {provider}/secret.key {flags} http://{closed}"))
            .ends(2, words);
    }
}
