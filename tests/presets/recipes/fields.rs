//! Senders that sign chosen fields, hash with their secret, or send the secret itself.

use bytes::Bytes;
use http::Request;
use serde_json::{Value, json};
use tower_webhook::delivery::{EventKey, Payload};
use tower_webhook::providers::Preset;
use tower_webhook::signature::{Algorithm, Coverage, VerifyErrorKind};
use tower_webhook::{ConfigError, ConfigErrorKind, Delivery, Provider, Timestamp};

use super::*;

const CREDENTIALS: &str = "hooks:pass:word";
const FORM_TYPE: (&str, &str) = ("content-type", "application/x-www-form-urlencoded");
const MINE: [(&str, &str); 1] = [("public-key", "mine")];

/// A dispute has a `kind` of its own, and here it comes before the notification's.
const DISPUTE: &str = concat!(
    r#"<notification><timestamp type="datetime">2026-03-02T09:15:04Z</timestamp>"#,
    "<subject><dispute><kind>chargeback</kind></dispute></subject><kind>dispute_opened</kind></notification>"
);
const PAYFAST: &str = "pf_payment_id=1&payment_status=COMPLETE&item_name=A+%2A%7E%26%C3%A9&custom_str1=&amount_gross=5.00";
const PAYNOW: &str = "reference=order+7&paynowreference=91&amount=5.00&status=Paid";
const PEACH: &str =
    "result.code=000.000.000&amount=5.00&merchantTransactionId=a+b&merchant.name=&paymentType=DB";

pub(super) fn recipes() -> Vec<Recipe> {
    let cloudinary = |name: &str| {
        Recipe::new("cloudinary", SECRET, BODY)
            .header(
                "x-cld-signature",
                hex(digest(name, format!("{BODY}{NOW}{SECRET}"))),
            )
            .header("x-cld-timestamp", NOW)
    };
    let mercado_pago = |time: &str| {
        Recipe::new("mercado-pago", SECRET, BODY)
            .query("data.id=ORD7&type=order")
            .header("x-request-id", "r1")
            .header(
                "x-signature",
                mercado_pago_signature("id:ORD7;request-id:r1;", time),
            )
    };
    let paytrail = |name: &str| {
        Recipe::new("paytrail", SECRET, "")
            .method("GET")
            .query(&paytrail_query(name, name))
    };
    let vonage =
        |name: &str| Recipe::new("vonage-sms", SECRET, vonage_form(name, "delivered", "n1")).form();
    let (paymob_body, paymob_query) = paymob_callback();
    let rsa = KeyPair::new("RSA-2048");
    vec![
        Recipe::new(
            "braintree",
            SECRET,
            braintree_form(&[("theirs", "another"), ("mine", SECRET)]),
        )
        .option("public-key", "mine")
        .form(),
        mercado_pago(NOW),
        mercado_pago(&format!("{NOW}120")),
        Recipe::new("payfast", SECRET, payfast_form(PAYFAST, SECRET)).form(),
        Recipe::new(
            "payfast",
            "salt & pepper*",
            payfast_form(PAYFAST, "salt+%26+pepper%2A"),
        )
        .form(),
        Recipe::new("midtrans", SECRET, midtrans_notification().to_string()),
        Recipe::new("opay", SECRET, opay_callback(false, "f").to_string()),
        Recipe::new("opay", SECRET, opay_callback(true, "t").to_string()),
        Recipe::new("paymob", SECRET, paymob_body.to_string()).query(&paymob_query),
        Recipe::new(
            "paynow-zimbabwe",
            SECRET.to_uppercase(),
            paynow_form(PAYNOW),
        )
        .form(),
        Recipe::new("peach-checkout", SECRET, peach_form(PEACH)).form(),
        paytrail("sha256"),
        paytrail("sha512"),
        cloudinary("sha1"),
        cloudinary("sha256").option("digest", "sha256"),
        Recipe::new("chargebee", CREDENTIALS, BODY)
            .header("authorization", format!("Basic {}", base64(CREDENTIALS))),
        Recipe::new("xendit", SECRET, BODY).header("x-callback-token", SECRET),
        Recipe::new("mono", SECRET, BODY).header("mono-webhook-secret", SECRET),
        Recipe::new("phonepe", CREDENTIALS, BODY)
            .header("authorization", hex(digest("sha256", CREDENTIALS))),
        Recipe::new("telegram", SECRET, BODY).header("x-telegram-bot-api-secret-token", SECRET),
        Recipe::new("wechat-pay", rsa.public.clone(), BODY)
            .header(
                "wechatpay-signature",
                base64(rsa.sign(format!("{NOW}\nn1\n{BODY}\n"))),
            )
            .header("wechatpay-timestamp", NOW)
            .header("wechatpay-nonce", "n1"),
        vonage("md5"),
        vonage("md5hash").option("digest", "md5hash"),
        vonage("sha1").option("digest", "sha1"),
        vonage("sha256").option("digest", "sha256"),
        vonage("sha512").option("digest", "sha512"),
    ]
}

/// A notification with a signature for each public and private key. The payload's last line feed is
/// signed.
fn braintree_form(keys: &[(&str, &str)]) -> String {
    let payload = String::from_utf8(openssl(&["base64"], DISPUTE)).unwrap();
    let pairs: Vec<_> = keys
        .iter()
        .map(|&(public, private)| {
            format!(
                "{public}|{}",
                hex(hmac("sha1", digest("sha1", private), &payload))
            )
        })
        .collect();
    form_urlencoded::Serializer::new(String::new())
        .append_pair("bt_signature", &pairs.join("&"))
        .append_pair("bt_payload", &payload)
        .finish()
}

fn mercado_pago_signature(pairs: &str, time: &str) -> String {
    format!(
        "ts={time},v1={}",
        hex(hmac("sha256", SECRET, format!("{pairs}ts:{time};")))
    )
}

/// Both arguments are encoded as PHP does it.
fn payfast_form(fields: &str, passphrase: &str) -> String {
    format!(
        "{fields}&signature={}",
        hex(digest("md5", format!("{fields}&passphrase={passphrase}")))
    )
}

fn midtrans_notification() -> Value {
    json!({
        "order_id": "order-7", "status_code": "200", "gross_amount": "5000.00", "transaction_id": "t1",
        "transaction_status": "capture", "fraud_status": "accept", "refund_amount": null, "refunds": null,
        "status_message": "a", "signature_key": hex(digest("sha512", format!("order-72005000.00{SECRET}"))),
    })
}

fn opay_callback(refunded: bool, letter: &str) -> Value {
    let signed = [
        r#"{Amount:"500",Currency:"NGN",Reference:"order-7",Refunded:"#,
        letter,
        r#",Status:"SUCCESS",Timestamp:"2026-03-02T09:15:04Z",Token:"k1",TransactionID:"t1"}"#,
    ];
    json!({
        "payload": {
            "amount": "500", "currency": "NGN", "reference": "order-7", "refunded": refunded, "status": "SUCCESS",
            "timestamp": "2026-03-02T09:15:04Z", "token": "k1", "transactionId": "t1", "fee": "7",
        },
        "sha512": hex(hmac("sha3-512", SECRET, signed.concat())),
    })
}

/// A body and its query.
fn paymob_callback() -> (Value, String) {
    let signed = "5002026-03-02T11:15:04.120000EGPfalsetrue1122truefalsefalsetruetruefalse3344false0001Visacardtrue";
    let body = json!({"obj": {
        "amount_cents": 500, "created_at": "2026-03-02T11:15:04.120000", "currency": "EGP", "error_occured": false,
        "has_parent_transaction": true, "id": 11, "integration_id": 22, "is_3d_secure": true, "is_auth": false,
        "is_capture": false, "is_refunded": true, "is_standalone_payment": true, "is_voided": false,
        "order": {"id": 33, "merchant_order_id": "order-7"}, "owner": 44, "pending": false,
        "source_data": {"pan": "0001", "sub_type": "Visa", "type": "card"}, "success": true,
        "refunded_amount_cents": 100, "captured_amount": 0,
    }});
    (
        body,
        format!("hmac={}", hex(hmac("sha512", SECRET, signed))),
    )
}

/// `fields` with the hash of [`PAYNOW`].
fn paynow_form(fields: &str) -> String {
    format!(
        "{fields}&hash={}",
        hex(digest("sha512", format!("order 7915.00Paid{SECRET}"))).to_uppercase()
    )
}

/// `fields` with the signature of [`PEACH`].
fn peach_form(fields: &str) -> String {
    let signed =
        "amount5.00merchant.namemerchantTransactionIda bpaymentTypeDBresult.code000.000.000";
    format!("{fields}&signature={}", hex(hmac("sha256", SECRET, signed)))
}

/// A query that names one algorithm and is signed with another, or the same.
fn paytrail_query(named: &str, used: &str) -> String {
    let signed =
        format!("checkout-algorithm:{named}\ncheckout-reference:order 7\ncheckout-status:ok\n");
    let signature = hex(hmac(used, SECRET, signed));
    format!(
        "shop=1&checkout-status=ok&checkout-algorithm={named}&checkout-reference=order%207&signature={signature}"
    )
}

fn vonage_form(method: &str, status: &str, nonce: &str) -> String {
    let signed =
        format!("&client-ref=a_b_c&messageId=m1&nonce={nonce}&status={status}&timestamp={NOW}");
    let sig = match method {
        "md5hash" => digest("md5", format!("{signed}{SECRET}")),
        _ => hmac(method, SECRET, signed),
    };
    let sig = hex(sig).to_uppercase();
    format!(
        "status={status}&messageId=m1&client-ref=a%26b%3Dc&timestamp={NOW}&nonce={nonce}&sig={sig}"
    )
}

fn configured(preset: &str, key: &str, options: &[(&str, &str)]) -> Result<Provider, ConfigError> {
    let now = Timestamp::from_second(NOW.parse().unwrap()).unwrap();
    let preset = Preset::named(preset).unwrap();
    let setup = options
        .iter()
        .fold(setup_of(preset).key(key), |setup, (name, value)| {
            setup.option(name, value)
        });
    Ok(preset.provider(&setup)?.clock(move || now))
}

fn verdict(preset: &str, request: &Request<Bytes>) -> Result<Delivery, VerifyErrorKind> {
    let options: &[_] = if preset == "braintree" { &MINE } else { &[] };
    configured(preset, SECRET, options)
        .unwrap()
        .verify(request)
        .map_err(|error| error.kind())
}

fn key_of(preset: &str, request: &Request<Bytes>) -> EventKey {
    verdict(preset, request).unwrap().event_key().unwrap()
}

fn posted_form(body: String) -> Request<Bytes> {
    at_secret_path("", request(&[FORM_TYPE], body))
}

/// A request with `body`, in which these fields are replaced.
fn altered(body: &Value, changes: &[(&str, Value)]) -> Request<Bytes> {
    let mut body = body.clone();
    for (pointer, value) in changes {
        *body.pointer_mut(pointer).unwrap() = value.clone();
    }
    at_secret_path("", request(&[], body.to_string()))
}

fn all_differ(keys: &[EventKey]) -> bool {
    keys.iter()
        .enumerate()
        .all(|(index, key)| !keys[..index].contains(key))
}

/// Each preset that reads a form, with an authentic one and the name of a signed field.
fn signed_forms() -> [(&'static str, String, &'static str); 5] {
    [
        (
            "braintree",
            braintree_form(&[("mine", SECRET)]),
            "bt_payload",
        ),
        ("payfast", payfast_form(PAYFAST, SECRET), "amount_gross"),
        ("paynow-zimbabwe", paynow_form(PAYNOW), "status"),
        ("peach-checkout", peach_form(PEACH), "amount"),
        (
            "vonage-sms",
            vonage_form("md5", "delivered", "n1"),
            "status",
        ),
    ]
}

#[test]
fn a_form_that_repeats_a_signed_field_is_refused() {
    for (preset, body, field) in signed_forms() {
        assert!(
            verdict(preset, &posted_form(body.clone())).is_ok(),
            "{preset}"
        );
        for repeated in [
            format!("{field}=&{body}"),
            format!("{body}&{field}="),
            format!("{body}&{field}=9"),
        ] {
            assert!(
                verdict(preset, &posted_form(repeated.clone())).is_err(),
                "{preset}: {repeated}"
            );
        }
    }
}

#[test]
fn a_field_after_the_signature_is_refused_or_makes_no_new_event() {
    for (preset, body, _) in signed_forms() {
        let longer = posted_form(format!("{body}&token=added"));
        if preset == "braintree" {
            assert_eq!(key_of(preset, &longer), key_of(preset, &posted_form(body)));
        } else {
            assert!(verdict(preset, &longer).is_err(), "{preset}");
        }
    }
}

/// The handler would read such a body as JSON, and find there fields that nobody signed.
#[test]
fn a_form_that_is_also_json_is_refused() {
    for (preset, body, field) in signed_forms() {
        let both = format!(r#"{{"{field}":"forged","rest":"&{body}&"}}"#);
        assert!(verdict(preset, &posted_form(both)).is_err(), "{preset}");
    }
}

#[test]
fn braintree_takes_only_the_pair_with_your_public_key() {
    let check =
        |keys: &[(&str, &str)]| verdict("braintree", &posted_form(braintree_form(keys))).err();
    assert_eq!(check(&[("mine", SECRET), ("theirs", "another")]), None);
    assert_eq!(
        check(&[("theirs", SECRET), ("mine", "another")]),
        Some(VerifyErrorKind::Mismatch)
    );
    assert_eq!(
        check(&[("theirs", SECRET), ("mine2", SECRET), ("notmine", SECRET)]),
        Some(VerifyErrorKind::Missing)
    );
    assert!(configured("braintree", SECRET, &[]).is_err());
    assert!(tower_webhook::providers::braintree::provider(SECRET, "").is_err());
}

#[test]
fn braintree_is_named_by_the_notifications_own_kind() {
    let delivery = verdict(
        "braintree",
        &posted_form(braintree_form(&[("mine", SECRET)])),
    )
    .unwrap();
    assert_eq!(delivery.identity().event(), Some("dispute_opened"));
    assert_eq!(
        delivery.identity().time(),
        Some(NOW_RFC3339.parse().unwrap())
    );
    let with_another_pair = posted_form(braintree_form(&[("theirs", "another"), ("mine", SECRET)]));
    assert_eq!(
        delivery.event_key(),
        Some(key_of("braintree", &with_another_pair))
    );
}

#[tokio::test]
async fn braintrees_challenge_is_not_answered() {
    let (app, runs) = counting(tower_webhook::WebhookLayer::new(
        configured("braintree", SECRET, &MINE).unwrap(),
    ));
    let challenge = Request::get("/?bt_challenge=00112233445566778899aabb")
        .body(Bytes::new())
        .unwrap();
    assert!(send(&app, challenge).await.status().is_client_error());
    assert_eq!(runs.get(), 0);
}

fn mercado_pago_request(
    query: &str,
    request_id: Option<&str>,
    pairs: &str,
    body: &'static str,
) -> Request<Bytes> {
    let signature = mercado_pago_signature(pairs, NOW);
    let mut headers = vec![("x-signature", signature.as_str())];
    headers.extend(request_id.map(|id| ("x-request-id", id)));
    at_secret_path(query, request(&headers, body))
}

#[test]
fn mercado_pago_leaves_out_an_absent_pair_and_no_other() {
    for (query, request_id, pairs, accepted) in [
        ("data.id=7", None, "id:7;", true),
        ("type=payment", Some("r1"), "request-id:r1;", true),
        ("type=payment", None, "", true),
        ("data.id=7", None, "id:7;request-id:;", false),
        ("data.id=7", Some("r1"), "request-id:r1;", false),
        ("data.id=8", Some("r1"), "id:7;request-id:r1;", false),
        (
            "data.id=7&data.id=8",
            Some("r1"),
            "id:7;request-id:r1;",
            false,
        ),
        (
            "data.id=7%3Brequest-id:r1",
            None,
            "id:7;request-id:r1;",
            false,
        ),
    ] {
        let request = mercado_pago_request(query, request_id, pairs, BODY);
        assert_eq!(
            verdict("mercado-pago", &request).is_ok(),
            accepted,
            "{query} {request_id:?} {pairs}"
        );
    }
}

#[test]
fn mercado_pago_keeps_events_about_one_payment_apart() {
    let [created, updated] = [
        r#"{"action":"payment.created"}"#,
        r#"{"action":"payment.updated"}"#,
    ];
    let sent = |request_id: Option<&str>, body: &'static str| {
        let pair = request_id
            .map(|id| format!("request-id:{id};"))
            .unwrap_or_default();
        mercado_pago_request("data.id=7", request_id, &format!("id:7;{pair}"), body)
    };
    let requests = [
        sent(Some("r1"), updated),
        sent(Some("r2"), updated),
        sent(None, created),
        sent(None, updated),
    ];
    let keys = requests.map(|request| key_of("mercado-pago", &request));
    assert!(all_differ(&keys));
    let replay = verdict("mercado-pago", &sent(Some("r1"), created)).unwrap();
    assert_eq!(
        (replay.coverage(), replay.event_key()),
        (Coverage::Nothing, Some(keys[0]))
    );
}

#[test]
fn payfast_needs_a_passphrase() {
    for empty in ["", " \n"] {
        assert_eq!(
            configured("payfast", empty, &[]).unwrap_err().kind(),
            ConfigErrorKind::Key
        );
    }
    let without = format!("{PAYFAST}&signature={}", hex(digest("md5", PAYFAST)));
    for body in [without, payfast_form(PAYFAST, "")] {
        assert_eq!(
            verdict("payfast", &posted_form(body)).err(),
            Some(VerifyErrorKind::Mismatch)
        );
    }
}

/// The published signature shows that the fields are the parameter string, which is then signed
/// with a passphrase.
#[test]
fn payfast_hashes_the_published_parameter_string() {
    let Some(folder) = shared("more-vectors") else {
        return;
    };
    let vector: Vector =
        serde_json::from_slice(&std::fs::read(folder.join("payfast-1.json")).unwrap()).unwrap();
    let body = String::from_utf8(vector.body()).unwrap();
    let (fields, signature) = body.split_once("&signature=").unwrap();
    assert_eq!(hex(digest("md5", fields)), signature);
    assert!(configured("payfast", &vector.key, &[]).is_err());
    assert!(verdict("payfast", &posted_form(payfast_form(fields, SECRET))).is_ok());
}

#[test]
fn payfast_signs_the_order_and_empty_fields_but_not_the_encoding() {
    let body = payfast_form(PAYFAST, SECRET);
    let changed = |from: &str, to: &str| posted_form(body.replace(from, to));
    let original = key_of("payfast", &posted_form(body.clone()));
    assert_eq!(
        key_of("payfast", &changed("A+%2A%7E%26%C3%A9", "A%20*~%26%c3%a9")),
        original
    );
    assert_eq!(key_of("payfast", &changed("%26", "%5C%26")), original);
    assert!(verdict("payfast", &changed("&custom_str1=", "")).is_err());
    assert!(
        verdict(
            "payfast",
            &changed(
                "custom_str1=&amount_gross=5.00",
                "amount_gross=5.00&custom_str1="
            )
        )
        .is_err()
    );
}

#[test]
fn midtrans_keeps_apart_events_that_have_one_signature() {
    let body = midtrans_notification();
    let key = |changes: &[(&str, Value)]| key_of("midtrans", &altered(&body, changes));
    let refund = |total: &str, refunds: Value| {
        key(&[
            ("/transaction_status", json!("partial_refund")),
            ("/refund_amount", json!(total)),
            ("/refunds", refunds),
        ])
    };
    assert!(all_differ(&[
        key(&[]),
        key(&[("/fraud_status", json!("challenge"))]),
        key(&[("/transaction_id", json!("t2"))]),
        key(&[("/transaction_status", json!("settlement"))]),
        refund("1000.00", json!([{}])),
        refund(
            "1000.00",
            json!([{"bank_confirmed_at": "2026-03-03 10:00:00"}])
        ),
        refund("2000.00", json!([{}, {}])),
    ]));
    assert_eq!(key(&[("/status_message", json!("b"))]), key(&[]));
    assert!(
        verdict(
            "midtrans",
            &altered(&body, &[("/gross_amount", json!("5000"))])
        )
        .is_err()
    );
}

#[test]
fn opay_signs_whether_a_payment_is_refunded_but_not_its_fee() {
    let paid = opay_callback(false, "f");
    let key = key_of("opay", &altered(&paid, &[]));
    assert_ne!(
        key_of("opay", &altered(&opay_callback(true, "t"), &[])),
        key
    );
    assert_eq!(
        key_of("opay", &altered(&paid, &[("/payload/fee", json!("0"))])),
        key
    );
    for refunded in [json!(true), json!("true"), json!(1)] {
        assert!(verdict("opay", &altered(&paid, &[("/payload/refunded", refunded)])).is_err());
    }
}

#[test]
fn paymob_keeps_partial_refunds_and_captures_apart() {
    let (body, query) = paymob_callback();
    let key = |changes: &[(&str, Value)]| {
        key_of("paymob", &at_secret_path(&query, altered(&body, changes)))
    };
    assert!(all_differ(&[
        key(&[]),
        key(&[("/obj/refunded_amount_cents", json!(200))]),
        key(&[("/obj/captured_amount", json!(200))]),
    ]));
    assert_eq!(
        key(&[("/obj/order/merchant_order_id", json!("order-8"))]),
        key(&[])
    );
    assert_eq!(
        key(&[("/obj/id", json!(1)), ("/obj/integration_id", json!(122))]),
        key(&[])
    );
    assert_eq!(
        verdict("paymob", &altered(&body, &[])).err(),
        Some(VerifyErrorKind::Missing)
    );
}

#[test]
fn moving_characters_between_a_forms_fields_makes_no_new_event() {
    let paynow = |fields: &str| key_of("paynow-zimbabwe", &posted_form(paynow_form(fields)));
    assert_eq!(
        paynow("reference=order+79&paynowreference=1&amount=5.00&status=Paid"),
        paynow(PAYNOW)
    );
    assert_eq!(paynow(&PAYNOW.replace("amount", "other")), paynow(PAYNOW));
}

fn paytrail_request(query: &str, body: &'static str) -> Request<Bytes> {
    Request::get(format!("/?{query}"))
        .body(Bytes::from(body))
        .unwrap()
}

#[test]
fn paytrails_algorithm_parameter_chooses_nothing() {
    let check = |query: String| verdict("paytrail", &paytrail_request(&query, "")).is_ok();
    assert!(!check(paytrail_query("md5", "md5")));
    assert!(!check(paytrail_query("sha1", "sha1")));
    assert!(!check(
        paytrail_query("sha256", "sha256").replace("=sha256", "=sha512")
    ));
    assert!(check(paytrail_query("sha256", "sha512")));
}

#[test]
fn paytrails_payload_is_the_signed_parameters_alone() {
    let query = paytrail_query("sha256", "sha256");
    let delivery = verdict("paytrail", &paytrail_request(&query, "")).unwrap();
    assert_eq!(
        (delivery.identity().event(), delivery.identity().reference()),
        (Some("ok"), Some("order 7"))
    );
    assert_eq!(delivery.payload().text("/shop"), None);
    assert_eq!(
        delivery.event_key(),
        Some(key_of(
            "paytrail",
            &paytrail_request(&format!("{query}&more=1"), "")
        ))
    );
    for added in ["checkout-status=fail", "checkout-amount=1"] {
        assert!(
            verdict(
                "paytrail",
                &paytrail_request(&format!("{query}&{added}"), "")
            )
            .is_err(),
            "{added}"
        );
    }
    assert!(
        verdict(
            "paytrail",
            &paytrail_request(&query, "checkout-status=fail")
        )
        .is_err()
    );
}

#[test]
fn only_the_configured_digest_is_accepted() {
    let signature = hex(digest("sha1", format!("{BODY}{NOW}{SECRET}")));
    let by_sha1 = request(
        &[
            ("x-cld-signature", signature.as_str()),
            ("x-cld-timestamp", NOW),
        ],
        BODY,
    );
    for (preset, request) in [
        ("cloudinary", by_sha1),
        (
            "vonage-sms",
            posted_form(vonage_form("md5", "failed", "n1")),
        ),
    ] {
        assert!(verdict(preset, &request).is_ok(), "{preset}");
        assert!(
            configured(preset, SECRET, &[("digest", "sha256")])
                .unwrap()
                .verify(&request)
                .is_err(),
            "{preset}"
        );
        assert!(
            configured(preset, SECRET, &[("digest", "crc32")]).is_err(),
            "{preset}"
        );
    }
    assert!(tower_webhook::providers::cloudinary::provider(SECRET, Algorithm::HmacSha1).is_err());
    assert!(tower_webhook::providers::vonage_sms::provider(SECRET, Algorithm::Sha1).is_err());
}

#[test]
fn vonage_knows_a_receipt_by_its_message_and_status() {
    let key = |status: &str, nonce: &str| {
        key_of(
            "vonage-sms",
            &posted_form(vonage_form("md5", status, nonce)),
        )
    };
    assert_eq!(key("delivered", "n1"), key("delivered", "n2"));
    assert_ne!(key("delivered", "n1"), key("accepted", "n1"));
}

#[test]
fn chargebee_takes_basic_in_any_case_and_the_whole_password() {
    let provider = configured("chargebee", CREDENTIALS, &[]).unwrap();
    for (word, credentials, accepted) in [
        ("Basic", CREDENTIALS, true),
        ("basic", CREDENTIALS, true),
        ("BASIC", CREDENTIALS, true),
        ("Bearer", CREDENTIALS, false),
        ("Basic", "hooks:pass", false),
        ("Basic", "hooks:pass:word:", false),
        ("Basic", "HOOKS:pass:word", false),
    ] {
        let header = format!("{word} {}", base64(credentials));
        let request = request(&[("authorization", header.as_str())], BODY);
        assert_eq!(
            provider.verify(&request).is_ok(),
            accepted,
            "{word} {credentials}"
        );
    }
}

#[test]
fn credentials_need_a_user_and_a_password() {
    for preset in ["chargebee", "phonepe"] {
        for key in ["password", "hooks:", ":password"] {
            assert!(configured(preset, key, &[]).is_err(), "{preset} {key}");
        }
    }
    let in_clear = request(&[("authorization", CREDENTIALS)], BODY);
    assert!(
        configured("phonepe", CREDENTIALS, &[])
            .unwrap()
            .verify(&in_clear)
            .is_err()
    );
}

#[test]
fn only_an_event_that_can_recur_and_moves_no_money_has_no_key() {
    for (body, has_key) in [
        (
            r#"{"event":"mono.events.account_connected","data":{"id":"a1"}}"#,
            false,
        ),
        (
            r#"{"event":"mono.events.account_connected","event_id":"e1","data":{"id":"a1"}}"#,
            true,
        ),
        (
            r#"{"event":"direct_debit.payment_successful","data":{"object":{"id":"t1"}}}"#,
            true,
        ),
    ] {
        let delivery = verdict("mono", &request(&[("mono-webhook-secret", SECRET)], body)).unwrap();
        assert_eq!(delivery.event_key().is_some(), has_key, "{body}");
    }
    for (body, has_key) in [
        (r#"{"notification_type":"rename"}"#, false),
        (r#"{"notification_type":"rename","request_id":"r1"}"#, true),
    ] {
        let signature = hex(digest("sha1", format!("{body}{NOW}{SECRET}")));
        let request = request(
            &[
                ("x-cld-signature", signature.as_str()),
                ("x-cld-timestamp", NOW),
            ],
            body,
        );
        assert_eq!(
            verdict("cloudinary", &request)
                .unwrap()
                .event_key()
                .is_some(),
            has_key,
            "{body}"
        );
    }
}

#[test]
fn a_telegram_update_is_named_by_its_member() {
    let update = Payload::new(r#"{"update_id":7,"edited_message":{"chat":{"id":-41}}}"#);
    let identity = configured("telegram", SECRET, &[])
        .unwrap()
        .identity_of(&update);
    assert_eq!(identity.event(), Some("edited_message"));
    assert_eq!(identity.subject().map(|chat| chat.id()), Some("-41"));
}
