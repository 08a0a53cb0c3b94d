use serde_json::json;

use crate::harness::*;
use crate::support::*;

fn call(flags: &str) -> String {
    format!("verify --provider transfaar -H {HEADER}:{SIGNATURE} {flags}")
}

#[test]
fn every_published_vector_gives_its_result() {
    let folder = Folder::new();
    for vector in Vector::all().into_iter().flatten() {
        folder.write("key", &vector.key);
        folder.write("body", vector.body());
        let mut command = folder.command(&format!(
            "verify --provider {} --key-file key --body body --json",
            vector.provider
        ));
        command.args(
            vector
                .headers
                .iter()
                .flat_map(|(name, value)| ["-H".to_owned(), format!("{name}: {value}")]),
        );
        command.args(vector.url.iter().flat_map(|url| ["--url", url]));
        command.args(
            vector
                .now
                .iter()
                .flat_map(|now| ["--now".to_owned(), now.to_string()]),
        );
        command.args(vector.method.iter().flat_map(|method| ["--method", method]));
        command.args(
            vector
                .options
                .iter()
                .flat_map(|(name, value)| ["--option".to_owned(), format!("{name}={value}")]),
        );
        let ran = finish(&mut command, "");
        // PayFast's has no passphrase, so anyone could have made it.
        if vector.key.is_empty() {
            ran.ends(2, "--key-file key: ");
            continue;
        }
        // Peach's is a checkout's request, which a shopper holds.
        if vector.file == "peach-checkout-1.json" {
            ran.ends(1, "the signature is good, but this is no notification");
            continue;
        }
        assert_eq!(
            ran.code,
            i32::from(!vector.is_valid()),
            "{}: {ran:?}",
            vector.file
        );
        assert_eq!(ran.json()[0]["valid"], vector.is_valid());
    }
}

#[test]
fn a_mismatch_comes_with_hints_or_with_what_is_left() {
    let folder = Folder::with_secret();
    let spaced = |flags| finish(&mut folder.command(&call(flags)), r#"{"id": "evt_1"}"#);
    spaced("--key-file secret --body -").ends(1, "hint: The JSON was reformatted");
    let verdict = &spaced("--key-file secret --body - --json").json()[0];
    assert_eq!(
        (
            &verdict["reason"],
            verdict["hints"].as_array().unwrap().len()
        ),
        (&json!("signature_mismatch"), 1)
    );

    folder.write("wrong", "another secret");
    folder
        .run(&call("--key-file wrong --body body"))
        .ends(1, "wrong secret");
    assert_eq!(
        folder
            .run(&call("--key-file wrong --body body --json"))
            .json()[0]["hints"],
        json!([])
    );
    folder
        .run(&call("--key-file wrong --key-file secret --body body"))
        .ends(0, "valid");
    folder
        .run("verify --provider mpesa --body body")
        .ends(1, "signs nothing");
}

#[test]
fn a_key_works_as_editors_save_it_and_from_the_environment() {
    let folder = Folder::with_secret();
    let utf16 = |bytes: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{SECRET}\r\n")
            .encode_utf16()
            .flat_map(bytes)
            .collect()
    };
    for saved in [
        format!("{SECRET}\n").into_bytes(),
        format!("\u{feff}{SECRET}\r\n\r\n").into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        folder.write("key", saved);
        folder
            .run(&call("--key-file key --body body"))
            .ends(0, "valid");
    }
    finish(
        folder
            .command(&call("--key-env KEY --body body"))
            .env("KEY", SECRET),
        "",
    )
    .ends(0, "valid");
    finish(
        &mut folder.command(&call("--key-file - --body body")),
        SECRET,
    )
    .ends(0, "valid");
}

#[test]
fn a_body_that_was_changed_as_it_was_saved_is_named() {
    let folder = Folder::with_secret();
    folder.write(
        "body",
        Vec::from_iter(
            format!("\u{feff}{BODY}\r\n")
                .encode_utf16()
                .flat_map(u16::to_le_bytes),
        ),
    );
    folder
        .run(&call("--key-file secret --body body"))
        .ends(1, "byte-order mark of UTF-16LE");
    for (body, sign) in [
        (String::new(), "is empty"),
        (format!("```json\n{BODY}\n```"), "has lines with ```"),
        (
            format!("// from the dashboard\n{BODY}"),
            "is not valid JSON (line 1, column 1)",
        ),
        (
            BODY.replace('}', ",\n}"),
            "is not valid JSON (line 2, column 1)",
        ),
    ] {
        folder.write("body", body);
        folder
            .run(&call("--key-file secret --body body"))
            .ends(1, &format!("note: the body {sign}"));
    }
}

#[test]
fn a_public_key_works_as_der_and_as_a_jwk() {
    use base64::prelude::*;

    let (folder, pair) = (Folder::with_secret(), KeyPair::new("ED25519"));
    let signature = hex(pair.sign(format!("1{BODY}")));
    let x = BASE64_URL_SAFE_NO_PAD.encode(&pair.public_der()[12..]);
    let jwk = json!({ "kty": "OKP", "crv": "Ed25519", "x": x });
    for saved in [
        pair.public_der(),
        jwk.to_string().into(),
        format!("{:#}\n", json!({ "keys": [jwk] })).into(),
    ] {
        folder.write("key", saved);
        let headers = format!("-H x-signature-ed25519:{signature} -H x-signature-timestamp:1");
        folder
            .run(&format!(
                "verify --provider discord --key-file key --body body --now 1 {headers}"
            ))
            .ends(0, "valid");
    }
}

#[test]
fn a_line_of_an_env_file_is_named() {
    let folder = Folder::with_secret();
    folder.write("key", format!("TRANSFAAR_SECRET={SECRET}\n"));
    assert!(
        !folder
            .run(&call("--key-file key --body body"))
            .ends(1, ".env")
            .out
            .contains(SECRET)
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_preset_that_fetches_its_keys_needs_none_and_an_outage_is_no_verdict() {
    let (folder, fetches) = (Folder::with_secret(), Counter::default());
    let counter = fetches.clone();
    let origin = serve(axum::Router::new().fallback(async move || {
        counter.next();
        http::StatusCode::BAD_GATEWAY
    }))
    .await;
    let fireblocks = format!(
        "--provider fireblocks --option workspace-id=w1 --option key-origin=http://{origin}"
    );
    let (header, signature) = (
        base64url(r#"{"alg":"RS512","kid":"k1"}"#),
        base64url([7; 256]),
    );
    folder.write("body", r#"{"workspaceId":"w1"}"#);
    let call = format!(
        "verify {fireblocks} --body body --json -H fireblocks-webhook-signature:{header}..{signature}"
    );
    assert_eq!(folder.run(&call).ends(1, "could not verify").out, "");
    assert_eq!(fetches.get(), 1);

    drop(folder.listen(&fireblocks));
    let source = format!(
        "[[source]]\npath = '/'\nprovider = 'fireblocks'\noptions = {{ workspace-id = 'w1', key-origin = 'http://{origin}' }}"
    );
    folder.write("serve.toml", source);
    folder
        .run("serve --config serve.toml --check")
        .ends(0, "source fireblocks");
    assert_eq!(fetches.get(), 1);
}
