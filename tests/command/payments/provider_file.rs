//! A provider file's `[payments]`.

use serde_json::json;
use tower_webhook::Decimal;

use super::{Ledger, listed, settle};
use crate::database::Db;
use crate::harness::Folder;
use crate::replica::{Replica, eventually};
use crate::support::{SECRET, hex, hmac};

const SOURCE: &str = "[[source]]\npath = '/'\nprovider_file = 'acme.toml'\nkey_file = 'secret'\n";

/// The manual's example.
fn acme() -> &'static str {
    let files = include_str!("../../../docs/provider-files.md")
        .split("```toml\n")
        .skip(1);
    files
        .map(|rest| rest.split("```").next().unwrap())
        .find(|file| file.contains("[payments]"))
        .unwrap()
}

async fn start(file: &str) -> (Db, Replica, Ledger) {
    let (db, folder, ledger) = (Db::sqlite(), Folder::with_secret(), Ledger::start().await);
    folder.write("acme.toml", file);
    let replica = Replica::start_in(folder, &db, &[SOURCE, &ledger.table()]).await;
    (db, replica, ledger)
}

/// `data` is the inside of the event's object.
fn deliver(replica: &Replica, name: &str, second: u32, data: &str) {
    replica.folder.write(
        "body",
        format!(
            r#"{{"type":"{name}","at":{},"data":{{{data}}}}}"#,
            1_772_442_900 + second
        ),
    );
    let call = format!(
        "send --provider-file acme.toml --key-file secret --body body {}",
        replica.provider.url
    );
    replica.run(&call).ends(0, "200 OK");
}

fn charge(order: &str, status: &str, amount: &str, currency: &str) -> String {
    format!(
        r#""id":"c-{order}","order":"{order}","status":"{status}","amount":{amount},"currency":"{currency}""#
    )
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_life_told_backwards_ends_at_its_net_and_what_is_unclear_needs_attention() {
    let (db, replica, ledger) = start(acme()).await;
    let follower = |id, status, amount| {
        format!(
            r#""id":"{id}","charge":"c-a","status":"{status}","amount":{amount},"currency":"usd""#
        )
    };
    deliver(&replica, "dispute.closed", 6, &follower("d1", "lost", 500));
    deliver(
        &replica,
        "refund.updated",
        5,
        &follower("r2", "failed", 3000),
    );
    deliver(
        &replica,
        "refund.updated",
        4,
        &follower("r2", "succeeded", 3000),
    );
    deliver(
        &replica,
        "refund.updated",
        3,
        &follower("r1", "succeeded", 2000),
    );
    deliver(
        &replica,
        "charge.updated",
        2,
        &charge("a", "paid", "10000", "usd"),
    );
    deliver(
        &replica,
        "charge.updated",
        1,
        &charge("a", "pending", "10000", "usd"),
    );
    deliver(
        &replica,
        "customer.created",
        1,
        &charge("not-money", "paid", "1", "USD"),
    );
    deliver(
        &replica,
        "charge.updated",
        1,
        &charge("ignored", "draft", "1", "USD"),
    );
    deliver(
        &replica,
        "charge.updated",
        1,
        &charge("yen", "paid", "\"500\"", "JPY"),
    );
    deliver(
        &replica,
        "charge.updated",
        1,
        &charge("new-word", "teleported", "100", "USD"),
    );
    deliver(
        &replica,
        "charge.updated",
        1,
        &charge("fraction", "paid", "25.5", "USD"),
    );
    deliver(
        &replica,
        "charge.updated",
        1,
        &charge("coin", "paid", "100", "USDT"),
    );
    deliver(
        &replica,
        "charge.updated",
        1,
        &charge("no-id", "paid", "100", "USD").replace("\"id\"", "\"key\""),
    );
    settle(&db).await;
    assert_eq!(
        [ledger.balance("a"), ledger.balance("yen")],
        [75, 500].map(Decimal::from)
    );
    assert_eq!(
        listed(&replica, "", "reference"),
        json!(["a", "yen", "new-word", "fraction", "coin", "no-id"])
    );
    let reasons = json!([
        ["unknown_status"],
        ["no_amount"],
        ["no_amount"],
        ["unknown_status"]
    ]);
    assert_eq!(listed(&replica, "--attention", "attention"), reasons);

    replica
        .run("payments rebuild")
        .ends(2, "--provider-file with a [payments] table");
    replica.folder.write(
        "acme.toml",
        acme().replace("paid = ", "teleported = 'settled', paid = "),
    );
    replica
        .run("payments rebuild --provider-file acme.toml")
        .ends(0, "changed 1 payments");
    ledger.reaches("new-word", "1").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn one_table_is_enough_and_a_reload_changes_it() {
    let head = acme().split("[payments]").next().unwrap();
    let file = format!(
        "{head}[payments]\nproof = 'signature'\nkind = 'payout'\nid = '/data/id'\nreference = '/data/order'\n\
         amount = '/data/amount'\nunit = 'major'\ncurrency = 'KES'\nstatus = '/type'\nmeanings = {{ sent = 'settled' }}\n"
    );
    let (db, replica, ledger) = start(&file).await;
    deliver(
        &replica,
        "sent",
        1,
        &charge("exact", "", "90071992547409.93", ""),
    );
    ledger.reaches("exact", "-90071992547409.93").await;

    replica.folder.write(
        "acme.toml",
        file.replace("'major'", "'hundredths'")
            .replace("'signature'", "'nothing'"),
    );
    replica.reload(&[SOURCE, &ledger.table()]).await;
    deliver(&replica, "sent", 1, &charge("unproven", "", "250", ""));
    settle(&db).await;
    assert_eq!(
        (
            listed(&replica, "--attention", "amount"),
            ledger.balance("unproven")
        ),
        (json!(["2.50"]), 0.into())
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_test_event_that_was_stored_as_live_is_undone_by_a_rebuild() {
    let (_db, replica, ledger) = start(acme()).await;
    deliver(
        &replica,
        "charge.updated",
        1,
        &(charge("demo", "paid", "100", "USD") + r#","live":false"#),
    );
    ledger.reaches("demo", "1").await;
    replica.folder.write(
        "acme.toml",
        acme().replace("[event]", "[event]\ntest_when = { '/data/live' = false }"),
    );
    replica
        .run("payments rebuild --provider-file acme.toml")
        .ends(0, "moves: charge -1.00 USD");
    eventually("the undoing", async || {
        ledger.movements("provider", "acme-pay").len() == 2
    })
    .await;
}

#[test]
fn a_mistake_names_its_key_and_a_proof_must_be_one_that_is_checked() {
    let folder = Folder::with_secret();
    let signature = "algorithm = \"hmac-sha256\"\nencoding = \"hex\"\nheader = \"acme-signature\"";
    let public_key = signature.replace("hmac-sha256", "ed25519");
    for (right, wrong, words) in [
        (
            "proof = \"signature\"",
            "",
            "payments: missing field `proof`",
        ),
        (
            "proof = \"signature\"",
            "proof = 'signed'",
            "payments.proof: unknown variant, expected one of `signature`",
        ),
        (
            "proof = \"signature\"",
            "proof = 'token'",
            "payments.proof: it needs a signature of the type",
        ),
        (
            "proof = \"signature\"",
            "proof = 'url-secret'",
            "payments.proof: it needs `url_secret = true`",
        ),
        (
            signature,
            "type = 'insecure-token'\nheader = 'x-token'",
            "payments.proof: no part of the body is signed",
        ),
        (
            signature,
            &public_key,
            "payments.proof: a public key may sign for all",
        ),
        (
            signature,
            &format!("{signature}\nmessage = '{{/type}}.{{/data/id}}'"),
            "payments.amount: /data/amount is not signed",
        ),
        (
            signature,
            &format!("{signature}\nmessage = '{{/at}}.{{json:/data}}'"),
            "payments.when: /type is not signed",
        ),
        (
            "unit = \"minor\"",
            "",
            "payments.report: missing field `unit`",
        ),
        (
            "unit = \"minor\"",
            "unit = 'cents'",
            "payments.unit: unknown variant, expected one of `major`",
        ),
        (
            "\"/data/currency\"",
            "'dollars'",
            "payments.currency: expected a JSON pointer",
        ),
        (
            "\"/data/amount\"",
            "'data.amount'",
            "payments.amount: expected a JSON pointer",
        ),
        (
            "parent = \"/data/charge\"",
            "",
            "payments.report: missing field `parent`",
        ),
        (
            "kind = \"charge\"",
            "kind = 'charge'\nparent = '/a'",
            "payments.parent: only a refund or a dispute",
        ),
        (
            "kind = \"charge\"",
            "kind = 'charge'\nproof = 'nothing'",
            "belong in [payments]",
        ),
        (
            "kind = \"charge\"",
            "kind = 'charge'\namout = '/a'",
            "payments.report.amout: unknown field",
        ),
        (
            "\"refunded\"",
            "'settled'",
            "payments.meanings: for a refund, expected refunded, failed",
        ),
        (
            "\"charge.*\"",
            "'*.paid'",
            "payments.when: expected values with `*` only at the end",
        ),
    ] {
        assert!(acme().contains(right), "{right}");
        folder.write("acme.toml", acme().replace(right, wrong));
        folder
            .run("keygen --provider-file acme.toml --out keys")
            .ends(2, "acme.toml, line ")
            .ends(2, words);
    }
    let own_key = format!("{public_key}\n[key]\nyours_alone = true");
    let shared = acme()
        .replace(signature, &public_key)
        .replace("proof = \"signature\"", "proof = 'shared-key'");
    for (number, file) in [acme().replace(signature, &own_key), shared]
        .iter()
        .enumerate()
    {
        folder.write("acme.toml", file);
        folder
            .run(&format!(
                "keygen --provider-file acme.toml --out keys{number}"
            ))
            .ends(0, "public");
    }
}

#[test]
fn verify_says_what_a_delivery_lacks_for_its_report() {
    let (folder, body) = (
        Folder::with_secret(),
        r#"{"type":"charge.updated","data":{"id":"c1","status":"new","amount":1.5}}"#,
    );
    folder.write("acme.toml", acme());
    folder.write("body", body);
    let signature = hex(hmac("sha256", SECRET, body));
    let ran = folder
        .run(&format!("verify --provider-file acme.toml --key-file secret --body body -H acme-signature:{signature}"));
    let ran = ran
        .ends(0, "payments.currency: this delivery has no /data/currency")
        .ends(0, "lacks this delivery's status, new");
    assert!(
        !ran.err.contains("/data/amount") && !ran.err.contains("/data/charge"),
        "{ran:?}"
    );
}

/// A file that signs single values, by this `message` and any further keys.
fn joining(message: &str) -> String {
    format!(
        "name = 'acme'\n[signature]\nalgorithm = 'hmac-sha256'\nencoding = 'hex'\nheader = 'acme-signature'\n{message}\n\
         [payments]\nproof = 'signature'\nkind = 'charge'\nid = '/id'\namount = '/amount'\nunit = 'minor'\ncurrency = 'USD'\n\
         status = '/status'\nmeanings = {{ paid = 'settled', failed = 'failed' }}\n"
    )
}

#[test]
fn values_with_no_separator_prove_no_payment_without_a_url_secret() {
    let folder = Folder::with_secret();
    folder.write("body", "{}");
    let fields = |each| {
        format!("message = '{{fields}}'\n[signature.fields]\nfrom = 'form'\neach = '{each}'")
    };
    for message in [
        "message = '{/id}{/amount}|{/status}'".to_owned(),
        fields("{name}{value}&"),
        fields("{name}={value}"),
        fields("{value}|"),
    ] {
        let verify = "verify --provider-file acme.toml --key-file secret --body body";
        folder.write("acme.toml", joining(&message));
        folder.run(verify).ends(2, "no separator");
        folder.write(
            "acme.toml",
            format!("url_secret = true\n{}", joining(&message)),
        );
        assert!(!folder.run(verify).err.contains("no separator"));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_signature_that_is_split_in_another_way_moves_no_money() {
    let values = "message = '{/id}|{/amount}|{/name?}|{/status}|{/note?}'";
    let fields = "message = '{fields}'\n[signature.fields]\nfrom = 'form'\neach = '{name}={value}&'\nsorted = true";
    // What the sender signed for each is a failed charge of a shopper with an odd name, and then a paid one.
    for (message, content_type, deliveries) in [
        (
            values,
            "application/json",
            [
                (
                    "1|500|Al|paid|failed|",
                    r#"{"id":"1","amount":500,"name":"Al","status":"paid","note":"failed|"}"#,
                ),
                (
                    "2|700|Bo|paid|",
                    r#"{"id":"2","amount":700,"name":"Bo","status":"paid"}"#,
                ),
            ],
        ),
        (
            fields,
            "application/x-www-form-urlencoded",
            [
                (
                    "amount=500&id=1&name=Al&status=paid&z=&status=failed&",
                    "amount=500&id=1&name=Al&status=paid&z=%26status%3Dfailed",
                ),
                (
                    "amount=700&id=2&status=paid&url=/?a=1&b=2&",
                    "amount=700&id=2&status=paid&url=%2F%3Fa%3D1%26b%3D2",
                ),
            ],
        ),
    ] {
        let (db, replica, _ledger) = start(&joining(message)).await;
        for (signed, body) in deliveries {
            let request = replica.provider.client.post(&replica.provider.url);
            let request = request
                .header("content-type", content_type)
                .header("acme-signature", hex(hmac("sha256", SECRET, signed)));
            assert_eq!(request.body(body).send().await.unwrap().status(), 200);
        }
        settle(&db).await;
        assert_eq!(
            listed(&replica, "--id 1", "net"),
            json!(["0.00"]),
            "{message}"
        );
        assert_eq!(
            listed(&replica, "--id 1", "attention"),
            json!([["unconfirmed"]])
        );
        assert_eq!(
            listed(&replica, "--id 2", "net"),
            json!(["7.00"]),
            "{message}"
        );
    }
}
