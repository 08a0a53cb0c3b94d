//! Providers that are declared in TOML. openssl makes the signatures, except where `send` itself is
//! tested.

use axum::Router;
use serde_json::{Value, json};

use crate::harness::*;
use crate::serve::{configure, serve as start_serve, wait_for};
use crate::support::*;

const NOW: &str = "1772442904";
const EVENT: &str =
    r#"{"id":"evt_1","type":"paid","order":{"id":7,"ref":"r-1"},"paid":true,"at":1772442900}"#;
const ACME: &str = r#"# Café Acme
name = "acme"

[signature]
algorithm = "hmac-sha256"
encoding = "hex"
header = "acme-signature"
split = ","
prefix = "v1="
message = "{timestamp}.{body}"

[timestamp]
header = "acme-signature"
split = ","
prefix = "t="

[event]
name = "/type"
key = "/id"
"#;

/// A recorded delivery, with the file that declares its provider.
#[derive(Clone)]
struct Case {
    file: Vec<u8>,
    key: Option<String>,
    body: String,
    flags: Vec<String>,
}

impl Case {
    /// `rest` follows the heading `[signature]`.
    fn new(rest: &str) -> Self {
        let file = format!("name = 'acme'\n[signature]\n{rest}").into();
        Self {
            file,
            key: Some(SECRET.into()),
            body: EVENT.into(),
            flags: Vec::new(),
        }
    }

    fn hmac(rest: &str) -> Self {
        Self::new(&format!(
            "algorithm = 'hmac-sha256'\nencoding = 'hex'\n{rest}"
        ))
    }

    fn acme(file: impl Into<Vec<u8>>) -> Self {
        let header = format!(
            "acme-signature: t={NOW},v1=00,v1={}",
            mac(format!("{NOW}.{EVENT}"))
        );
        Self {
            file: file.into(),
            ..Self::new("")
        }
        .header(header)
    }

    fn key(self, key: &str) -> Self {
        Self {
            key: Some(key.into()),
            ..self
        }
    }

    fn body(self, body: impl Into<String>) -> Self {
        Self {
            body: body.into(),
            ..self
        }
    }

    fn flag(mut self, name: &str, value: impl Into<String>) -> Self {
        self.flags.extend([name.into(), value.into()]);
        self
    }

    fn header(self, line: impl Into<String>) -> Self {
        self.flag("-H", line)
    }

    fn verify(&self) -> Ran {
        let folder = Folder::new();
        folder.write("acme.toml", &self.file);
        folder.write("body", &self.body);
        let mut command = folder.command(&format!(
            "verify --provider-file acme.toml --body body --now {NOW}"
        ));
        if let Some(key) = &self.key {
            command.args(["--key-env", "KEY"]).env("KEY", key);
        }
        finish(command.args(&self.flags), "")
    }

    /// It is valid, and is not once `right` has become `wrong` in the request.
    #[track_caller]
    fn holds(&self, verdict: &str, right: &str, wrong: &str) {
        self.verify().ends(0, verdict);
        let flags = self
            .flags
            .iter()
            .map(|flag| flag.replace(right, wrong))
            .collect();
        Self {
            flags,
            body: self.body.replace(right, wrong),
            ..self.clone()
        }
        .verify()
        .ends(1, "invalid");
    }
}

fn mac(message: impl AsRef<[u8]>) -> String {
    hex(hmac("sha256", SECRET, message))
}

fn jwt(header: Value, claims: Value, sign: impl Fn(&str) -> Vec<u8>) -> String {
    let message = format!(
        "{}.{}",
        base64url(header.to_string()),
        base64url(claims.to_string())
    );
    format!("{message}.{}", base64url(sign(&message)))
}

#[test]
fn it_is_read_as_editors_save_it() {
    let utf16 = format!("\u{feff}{ACME}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for file in [
        ACME.into(),
        format!("\u{feff}{}", ACME.replace('\n', "\r\n")).into_bytes(),
        utf16,
    ] {
        Case::acme(file).holds("valid: paid; signed: whole body", "evt_1", "evt_2");
    }
    let two_lines = ACME
        .replace(r#""{timestamp}.{body}""#, "'''{timestamp}\n{body}'''")
        .replace('\n', "\r\n");
    let signature = format!(
        "acme-signature: t={NOW},v1={}",
        mac(format!("{NOW}\n{EVENT}"))
    );
    Case {
        file: two_lines.into(),
        ..Case::new("")
    }
    .header(signature)
    .verify()
    .ends(0, "valid");
    Case::acme(ACME)
        .flag("--provider", "acme")
        .verify()
        .ends(0, "valid");
    Case::acme(ACME)
        .flag("--provider", "stripe")
        .verify()
        .ends(2, "--provider: acme.toml declares acme");
    Case::acme(ACME)
        .flag("--option", "a=b")
        .verify()
        .ends(2, "--option: only a preset");
    Case::acme(ACME)
        .key(" ")
        .verify()
        .ends(2, "--key-env KEY: the secret is empty");
    Case {
        key: None,
        ..Case::acme(ACME)
    }
    .verify()
    .ends(2, "acme needs --key-file");
    Folder::new()
        .run("keygen --provider-file absent --out .")
        .ends(2, "--provider-file absent: ");
}

#[test]
fn a_message_has_headers_fields_and_the_url() {
    let message = format!("m1.{NOW}.{EVENT}");
    let file =
        "algorithm = 'HMAC-SHA256'\nencoding = 'base64'\nheader = ['a-sig', 'b-sig']\nsplit = ' '\nprefix = 'v1,'
        message = '{header:Id}.{timestamp}.{body}'
        [timestamp]\nheader = 'time'\n[key]\nform = 'base64'\nprefix = 'whsec_'\n[event]\nkey = 'header:id'";
    let case = Case::new(file)
        .key(&format!("whsec_{}", base64(SECRET)))
        .header("id: m1")
        .header(format!("time: {NOW}"));
    case.header(format!(
        "b-sig: v1,{}",
        base64(hmac("sha256", SECRET, message))
    ))
    .holds("whole body", "m1", "m2");

    let template = r#"{{{/id}}}|{/no?}|{boolean:/paid,1,0}|{optional:n={/no};}{optional:t={/type};}{json:/order}"#;
    let case = Case::hmac(&format!(
        "header = 'sig'\nmessage = '{template}'\n[event]\nkey = ['/id', '/order/id']"
    ));
    let signature = mac(r#"{evt_1}||1|t=paid;{"id":7,"ref":"r-1"}"#);
    case.header(format!("sig: {signature}"))
        .holds("part of body", "true", "false");

    let case = Case::hmac(
        r#"query = "sig"
        message = "{method}\n{path}\n{query:n}\n{body_sha256}""#,
    );
    let signature = mac(format!("PUT\n/in\n5\n{}", hex(digest("sha256", EVENT))));
    let case = case.flag("--method", "put").flag(
        "--url",
        format!("https://example.com/in?n=5&sig={signature}"),
    );
    case.holds("whole body", "n=5", "n=6");
    Case::hmac("header = 'sig'\nmessage = '{url}{body}'")
        .verify()
        .ends(2, "--url: ");
}

#[test]
fn forms_and_queries_are_signed_field_by_field() {
    let file = "algorithm = 'md5'\nencoding = 'upper-hex'\nform = 'sig'\nmessage = '{fields}key={secret}'
        fields = { from = 'form', each = '{name}={value}&', sorted = true }\n[event]\nname = 'form:b'";
    let signature = hex(digest("md5", format!("a=1 2&b=paid&key={SECRET}"))).to_uppercase();
    let form = Case::new(file).body(format!("b=paid&a=1+2&sig={signature}"));
    form.holds("valid: paid", "a=1", "a=2");
    form.header("content-type: text/plain")
        .verify()
        .ends(1, "invalid");

    let file = "query = 'sig'\nmessage = '{fields}'
        fields = { from = 'query', each = '{name}:{value};', starting_with = 'x-' }\n[event]\nname = '/x-state'";
    let url = format!(
        "https://example.com?x-state=ok&other=1&sig={}",
        mac("x-state:ok;")
    );
    Case::hmac(file)
        .body("")
        .flag("--method", "GET")
        .flag("--url", url)
        .holds("valid: ok", "=ok", "=no");
}

#[test]
fn credentials_sign_nothing() {
    let bearer = Case::new("type = 'insecure-token'\nbearer = true\n[event]\nkey = '/id'");
    bearer
        .header(format!("authorization: bearer {SECRET}"))
        .holds("signed: nothing", "test", "best");
    let basic = Case::new("type = 'insecure-basic'").key("ada:a long password");
    let [right, wrong] = ["ada:a long password", "bob:a long password"].map(base64);
    basic
        .header(format!("authorization: Basic {right}"))
        .holds("signed: nothing", &right, &wrong);
}

#[test]
fn a_detached_jws_and_an_http_message_verify() {
    let pair = KeyPair::new("P-256");
    let file = "type = 'detached-jws'\nalgorithm = 'ES256'\nheader = 'sig'\njws_header.v = '2'\n[require]\n'/type' = 'paid'";
    let signed = |version: &str, body: &str| {
        let header = base64url(json!({"alg": "ES256", "v": version}).to_string());
        let signature = base64url(pair.sign_jws("sha256", format!("{header}.{}", base64url(body))));
        Case::new(file)
            .key(&pair.public)
            .body(body)
            .header(format!("sig: {header}..{signature}"))
    };
    signed("2", EVENT).holds("whole body", "evt_1", "evt_2");
    signed("1", EVENT).verify().ends(1, "invalid");
    signed("2", r#"{"type":"other"}"#).verify().ends(1, "/type");

    let pair = KeyPair::new("ED25519");
    let content = format!("sha-256=:{}:", base64(digest("sha256", EVENT)));
    let input = format!(r#"("@path" "x-id" "content-digest");created={NOW}"#);
    let base = format!(
        "\"@path\": /in\n\"x-id\": m1\n\"content-digest\": {content}\n\"@signature-params\": {input}"
    );
    Case::new(
        "type = 'http-message'\nalgorithm = 'ed25519'\ncomponents = ['@path', 'X-Id']\n[event]\nkey = 'header:x-id'",
    )
    .key(&pair.public)
    .flag("--url", "https://example.com/in")
    .header("x-id: m1")
    .header(format!("content-digest: {content}"))
    .header(format!("signature-input: a={input}"))
    .header(format!("signature: a=:{}:", base64(pair.sign(base))))
    .holds("whole body", "evt_1", "evt_2");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_jwt_has_claims_and_its_key_is_fetched_unless_one_is_given() {
    let (pair, fetches) = (KeyPair::new("ED25519"), Counter::default());
    let key = json!({"kty": "OKP", "crv": "Ed25519", "kid": "k1", "x": base64url(&pair.public_der()[12..])});
    let counter = fetches.clone();
    let keys = axum::routing::get(async move || {
        counter.next();
        json!({"keys": [key]}).to_string()
    });
    let outage = async || http::StatusCode::INTERNAL_SERVER_ERROR;
    let origin = serve(Router::new().route("/keys", keys).fallback(outage)).await;
    let signed = |path: &str, audience: &str| {
        let file = format!(
            "type = 'jwt'\nalgorithm = 'EdDSA'\nbearer = true\nbody_sha256 = '/hash'\nclaims = {{ '/aud' = ['a', 'b'] }}
            [timestamp]\nclaim = '/iat'\n[key]\njwks_url = 'http://{origin}{path}'"
        );
        let claims =
            json!({"aud": audience, "iat": 1_772_442_904, "hash": hex(digest("sha256", EVENT))});
        let token = jwt(json!({"alg": "EdDSA", "kid": "k1"}), claims, |message| {
            pair.sign(message)
        });
        Case {
            key: None,
            ..Case::new(&file)
        }
        .header(format!("authorization: Bearer {token}"))
    };
    signed("/keys", "b")
        .key(&pair.public)
        .verify()
        .ends(0, "valid");
    assert_eq!(fetches.get(), 0);
    signed("/keys", "b").holds("whole body", "evt_1", "evt_2");
    signed("/keys", "c").verify().ends(1, "invalid");
    assert_eq!(
        signed("/down", "b")
            .verify()
            .ends(1, "could not verify")
            .out,
        ""
    );
}

#[test]
fn an_event_in_a_token_is_read_from_the_token_alone() {
    let token = jwt(
        json!({"alg": "HS256"}),
        json!({"type": "paid"}),
        |message| hmac("sha256", SECRET, message),
    );
    let case = |place| {
        Case::new(&format!(
            "type = 'jwt'\nalgorithm = 'HS256'\n{place}\n[event]\nname = '/type'"
        ))
    };
    let in_json =
        case("field = '/token'").body(json!({"token": token, "type": "refunded"}).to_string());
    let in_form = case("form = 'token'").body(format!("token={token}&type=refunded"));
    for case in [
        in_json,
        in_form.header("content-type: application/x-www-form-urlencoded"),
    ] {
        case.verify().ends(0, "valid: paid; signed: part");
    }
}

#[test]
fn verify_notes_an_events_value_that_the_delivery_lacks() {
    assert_eq!(Case::acme(ACME).verify().ends(0, "valid").err, "");
    let mistyped = Case::acme(ACME.replace("/id", "/event_id"));
    mistyped
        .verify()
        .ends(0, "line 19: event.key: this delivery has no /event_id");
}

#[test]
fn a_keys_form_holds_for_every_algorithm_of_a_list() {
    let case = Case::new(
        "algorithm = ['HS256', 'HS512']\nencoding = 'hex'\nheader = 'sig'\n[key]\nform = 'hex'",
    );
    for digest in ["sha256", "sha512"] {
        let signature = hex(hmac(digest, SECRET, EVENT));
        case.clone()
            .key(&hex(SECRET))
            .header(format!("sig: {signature}"))
            .holds("valid", "evt_1", "evt_2");
    }
}

#[test]
fn an_events_key_must_be_signed() {
    let fields = "message = '{fields}'\nfields = { from = 'form', each = '{name}={value}&', starting_with = 'x-' }";
    for (signature, key, unsigned) in [
        ("header = 'sig'", "['/id', 'header:x-id']", "header:x-id"),
        (
            "header = 'sig'\nmessage = '{/id}.{json:/data}'",
            "['/id', '/data/id', '/database']",
            "/database",
        ),
        (
            "header = 'sig'\nmessage = '{header:x-id}'\ninsecure_unsigned_body = true",
            "'/id'",
            "/id",
        ),
        (
            "field = '/sig'\nmessage = '{/id}'\nbatch = '/items'",
            "'/id'",
            "/id",
        ),
        (
            &format!("form = 'x-sig'\n{fields}"),
            "['/x-id', 'form:id']",
            "form:id",
        ),
        (&format!("form = 'x-sig'\n{fields}"), "'/x-sig'", "/x-sig"),
    ] {
        let case = Case::hmac(&format!("{signature}\n[event]\nkey = {key}"));
        case.verify()
            .ends(2, &format!("event.key: {unsigned} is not signed"));
    }
}

#[test]
fn events_are_told_apart_although_only_the_url_is_signed() {
    let folder = Folder::with_secret();
    folder.write("other", EVENT);
    for (event, verdicts) in [
        ("", ["accepted", "duplicate", "accepted"]),
        ("deduplicate = false", ["accepted"; 3]),
    ] {
        let rest = format!(
            "header = 'sig'\nmessage = '{{url}}'\ninsecure_unsigned_body = true\n[event]\n{event}"
        );
        folder.write("acme.toml", Case::hmac(&rest).file);
        let acme = "--provider-file acme.toml --key-file secret --url https://hooks.example.com/in";
        let mut listener = folder.listen(acme);
        for (body, verdict) in ["body", "body", "other"].into_iter().zip(verdicts) {
            folder
                .run(&format!("send {acme} --body {body} {}", listener.url))
                .ends(0, "200");
            assert!(listener.line().contains(verdict), "{event}: {body}");
        }
    }
}

#[test]
fn a_mistake_names_its_file_line_and_key_and_no_secret() {
    for (right, wrong, message) in [
        (r#""acme""#, "'stripe'", "2: name: a preset has this name"),
        (r#""acme""#, "'Acme'", "2: name: a provider's name must"),
        (
            "\n\n[sig",
            "\nsecret = 'hidden'\n[sig",
            "3: secret: unknown field",
        ),
        (
            "\n\n[sig",
            "\nkey = 'hidden'\n[sig",
            "3: key: invalid type: string, expected one [key] table; a secret never",
        ),
        ("\n\n[sig", "\nallow = '10.0.0.0/33'\n[sig", "3: allow: "),
        (
            "\n\n[sig",
            "\nkeep_headers = 'acme-signature'\n[sig",
            "3: keep_headers: acme-signature is a credential",
        ),
        (
            "hmac-sha256",
            "hidden",
            "5: signature.algorithm: expected one of hmac-md5, ",
        ),
        (
            r#""hmac-sha256""#,
            "['HS256', 'RS256']",
            "10: signature.message: each further `algorithm` must",
        ),
        (
            r#""hex""#,
            "'hidden'",
            "6: signature.encoding: unknown variant, expected one of `hex`, ",
        ),
        (
            r#"encoding = "hex""#,
            "",
            "4: signature: missing field `encoding`",
        ),
        (
            "[signature]",
            "[signature]\ntype = 'jwt'",
            "7: signature.encoding: unknown field",
        ),
        ("header =", "heeder =", "7: signature.heeder: unknown field"),
        (
            "acme-signature",
            "acme signature",
            "7: signature.header: expected a header's name",
        ),
        (
            r#"split = ",""#,
            "field = '/sig'",
            "4: signature: it needs exactly one of header",
        ),
        (
            r#"",""#,
            "', '",
            "8: signature.split: expected one character",
        ),
        (
            r#"split = ",""#,
            "position = 1",
            "8: signature.position: it needs split",
        ),
        (
            "{body}",
            "{hidden}",
            "10: signature.message: it has an unknown placeholder",
        ),
        (
            "{body}",
            "{body",
            "10: signature.message: a brace has no partner",
        ),
        (
            "{body}",
            "{fields}",
            "10: signature.message: {fields} needs",
        ),
        (
            "{body}",
            "",
            "10: signature.message: the message holds no part of the body",
        ),
        (
            "{timestamp}.",
            "",
            "10: signature.message: `[timestamp]` and `{timestamp}` go together",
        ),
        (
            "hmac-sha256",
            "sha256",
            "10: signature.message: a plain hash needs `{secret}`",
        ),
        (
            r#"prefix = "t=""#,
            "tolerance = '300'",
            "15: timestamp.tolerance: expected a length of time",
        ),
        ("/type", "type", "18: event.name: expected a JSON pointer"),
        ("/type", "query:type", "18: event.name: a query is not kept"),
        (
            "/type",
            "header:authorization",
            "18: event.name: authorization is a credential",
        ),
        (
            "[event]",
            "[key]\nprefix = 'k_'\n[event]",
            "18: key.prefix: it needs form",
        ),
        (
            "[event]",
            "[key]\njwks_url = 'hidden'\n[event]",
            "18: key.jwks_url: ",
        ),
        (
            "[event]",
            "[event]\ntest_when = { '/live' = [] }",
            "18: event.test_when./live: expected a string",
        ),
        (
            "[event]",
            "[event]\ntest_when = { 'query:test' = 1 }",
            "18: event.test_when: a query is not kept",
        ),
        (
            "[event]",
            "[require]\ntype = 'a'\n[event]",
            "18: require.type: expected a JSON pointer",
        ),
        (
            "[event]",
            "[acknowledgement]\nstatus = 404\n[event]",
            "18: acknowledgement.status: expected 200 to 299",
        ),
        (
            "[event]",
            "[sample]\nname = 'a'\n[event]",
            "17: sample: expected tables, whose headings have double brackets",
        ),
    ] {
        let ran = Case::acme(ACME.replacen(right, wrong, 1))
            .verify()
            .ends(2, &format!("acme.toml, line {message}"));
        assert!(
            !ran.err.contains("hidden") && !ran.err.contains("::"),
            "{ran:?}"
        );
    }
    Folder::with_secret()
        .run("verify --provider acme.toml --key-file secret --body body")
        .ends(2, "give a file as --provider-file");
    Case::hmac("bearer = true\nprefix = 'v1='")
        .verify()
        .ends(2, "signature: bearer takes no prefix");
    Case::new("type = 'insecure-unsigned'")
        .verify()
        .ends(2, "line 2: signature: the address is the only check");
    Case::new("type = 'insecure-basic'\n[timestamp]\nheader = 't'")
        .verify()
        .ends(2, "line 4: timestamp: this type");
}

#[test]
fn each_file_of_the_manual_goes_from_keygen_through_send_into_listen() {
    let manual = include_str!("../../docs/provider-files.md")
        .split("```toml\n")
        .skip(1);
    let files: Vec<_> = manual
        .map(|rest| rest.split("```").next().unwrap())
        .collect();
    assert!(files.len() >= 5);
    for file in files {
        let folder = Folder::new();
        // A key is given, so none is fetched; should that break, no other host is asked.
        folder.write(
            "acme.toml",
            file.replace("https://keys.acme.example", "http://127.0.0.1:1"),
        );
        let made = folder
            .run("keygen --provider-file acme.toml --out .")
            .ends(0, "./")
            .out;
        let (signing, verifying) = (made.lines().next().unwrap(), made.lines().last().unwrap());
        let event = file
            .split("[[sample]]\nname = \"")
            .nth(1)
            .unwrap()
            .split('"')
            .next()
            .unwrap();

        let common = "--provider-file acme.toml --url https://hooks.example.com/in --key-file";
        let mut listener = folder.listen(&format!("{common} {verifying}"));
        let send = |event| {
            folder.run(&format!(
                "send {common} {signing} --event {event} --repeat 2 {}/in",
                listener.url
            ))
        };
        send(event).ends(0, "200 OK");
        send("absent").ends(2, &format!("there are: {event}"));
        assert!(
            listener.line().contains("accepted") && listener.line().contains("duplicate"),
            "{file}"
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn serve_stores_what_the_file_identifies_and_reads_it_again_on_a_hangup() {
    let folder = Folder::with_secret();
    let file = |query| {
        format!(
            "name = 'acme'\n[signature]\nalgorithm = 'hmac-sha256'\nencoding = 'hex'\nquery = '{query}'
            message = '{{fields}}'\nfields = {{ from = 'query', each = '{{name}}={{value}};' }}
            [event]\nname = 'header:x-event'\nkey = '/id'\nsubject = '/order'\nreference = '/ref'\ntime = '/at'
            [acknowledgement]\nstatus = 202\nbody = '<ok/>'\ncontent_type = 'text/xml'"
        )
    };
    folder.write("acme.toml", file("sig"));
    let source = "[[source]]\npath = '/in'\nprovider_file = 'acme.toml'\nkey_file = 'secret'";
    configure(&folder, &["keep_refused = true", source]);
    let mut server = start_serve(&folder);
    let (url, client) = (
        server.url.clone(),
        reqwest::Client::builder().no_proxy().build().unwrap(),
    );
    let get = async |name: &str, id: u8, order: u8| {
        let query = format!("id={id}&order={order}&ref=r1&at={NOW}&");
        let url = format!("{url}/in?{query}{name}={}", mac(query.replace('&', ";")));
        client
            .get(url)
            .header("x-event", "paid")
            .send()
            .await
            .unwrap()
    };
    let answer = get("sig", 1, 7).await;
    assert!(answer.status() == 202 && answer.headers()["content-type"] == "text/xml");
    assert_eq!(answer.text().await.unwrap(), "<ok/>");
    assert_eq!(get("sig", 1, 8).await.status(), 202);
    assert_eq!(get("mac", 2, 7).await.status(), 401);

    folder.write("acme.toml", file("mac") + "\nstatos = 200");
    server.signal("HUP");
    assert!(
        wait_for(&mut server, "could not reload")
            .contains("acme.toml, line 18: acknowledgement.statos")
    );
    folder.write("acme.toml", file("mac"));
    server.signal("HUP");
    wait_for(&mut server, "reloaded");
    assert_eq!(get("mac", 2, 7).await.status(), 202);
    let send =
        format!("send --provider-file acme.toml --key-file secret --body - --set /id=3 {url}/in");
    assert!(
        finish(&mut folder.command(&send), "id=1&order=9")
            .ends(0, "202")
            .err
            .is_empty()
    );

    let inbox = |words| {
        folder
            .run(&format!(
                "inbox {words} --inbox sqlite://webhooks.db --json"
            ))
            .json()
    };
    assert_eq!(inbox("list --provider acme").len(), 3);
    let first = inbox("show 1").remove(0);
    let shown = ["event", "subject", "reference", "occurred_at"].map(|name| first[name].clone());
    assert_eq!(shown, ["paid", "7", "r1", "2026-03-02T09:15:04.000Z"]);
}

#[test]
fn a_check_finds_the_file_beside_the_configuration_and_knows_its_name() {
    let folder = Folder::with_secret();
    folder.write("acme.toml", ACME);
    folder.write("bad.toml", ACME.replace("split", "splat"));
    let check = |lines: &str| {
        let destination = "[[destination]]\nname = 'a'\nurl = 'http://127.0.0.1:1'\nkey_env = 'KEY'\nproviders = 'acme'";
        folder.write(
            "serve.toml",
            format!("[[source]]\npath = '/in'\nkey_file = 'secret'\n{lines}\n{destination}"),
        );
        let mut command = folder.command("serve --check --config");
        finish(
            command
                .arg(folder.path("serve.toml"))
                .current_dir("/")
                .env("KEY", crate::serve::KEY),
            "",
        )
    };
    check("provider_file = 'acme.toml'").ends(0, "source acme");
    check("provider_file = 'acme.toml'\nprovider = 'stripe'").ends(2, "line 5: source.provider: ");
    check("provider_file = 'absent.toml'").ends(2, "serve.toml, line 4: source.provider_file: ");
    check("provider_file = 'bad.toml'")
        .ends(2, "bad.toml, line 14: timestamp.splat: unknown field");
}

#[test]
fn refusals_are_recovered_with_the_right_key() {
    let folder = Folder::with_secret();
    folder.write("acme.toml", ACME);
    folder.write("old", "the secret before the rotation");
    let (acme, inbox) = (
        "--provider-file acme.toml --key-file",
        "--inbox sqlite://inbox.db",
    );
    let listener = folder.listen(&format!("{acme} old {inbox} --keep-refused"));
    folder
        .run(&format!("send {acme} secret --body body {}", listener.url))
        .ends(1, "401");
    listener.rest_of_log();
    folder
        .run(&format!("inbox reverify {acme} secret {inbox}"))
        .ends(0, "recovered 1");
}

#[test]
fn published_keys_need_something_that_names_you() {
    let folder = Folder::new();
    folder.write(
        "serve.toml",
        "[[source]]\npath = '/'\nprovider_file = 'acme.toml'",
    );
    let check = |claims: &str, more: &str| {
        let signature = "type = 'jwt'\nalgorithm = 'EdDSA'\nbearer = true\nbody_sha256 = '/hash'";
        let key = "[key]\njwks_url = 'http://127.0.0.1:1/keys'";
        folder.write(
            "acme.toml",
            format!(
                "name = 'acme'\n[signature]\n{signature}\nclaims = {{ {claims} }}\n{key}\n{more}"
            ),
        );
        folder.run("serve --config serve.toml --check")
    };
    for claims in ["", "'/iss' = 'acme'"] {
        check(claims, "").ends(2, "line 9: key.jwks_url: published keys may sign for all");
    }
    for (claims, more) in [
        ("'/aud' = 'm1'", ""),
        ("", "[require]\n'/merchant' = 'm1'"),
        ("", "yours_alone = true"),
    ] {
        check(claims, more).ends(0, "source acme");
    }
}

#[test]
fn a_token_of_any_rsa_algorithm_may_name_the_public_url_as_its_audience() {
    let (pair, url) = (KeyPair::new("RSA-2048"), "https://shop.example/hooks");
    let pss = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest";
    for (name, options) in [
        ("RS384", "sha384"),
        ("PS256", &format!("sha256 {pss}")),
        ("PS384", &format!("sha384 {pss}")),
    ] {
        let claims = json!({"aud": url, "hash": hex(digest("sha256", EVENT))});
        let token = jwt(json!({"alg": name}), claims, |message| {
            pair.sign_with(options, message)
        });
        let case = Case::new(&format!(
            "type = 'jwt'\nalgorithm = '{name}'\nbearer = true\nbody_sha256 = '/hash'"
        ));
        let case = case
            .key(&pair.public)
            .header(format!("authorization: Bearer {token}"));
        case.flag("--url", url)
            .holds("valid", "shop.example", "other.example");
    }
}
