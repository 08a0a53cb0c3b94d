//! What somebody else can make of a signature that they hold. openssl makes each signature from the
//! provider's recipe.

use bytes::Bytes;
use http::Request;
use serde_json::{Value, json};
use tower_webhook::providers::{Preset, Setup};
use tower_webhook::signature::VerifyErrorKind::{self, NotANotification};
use tower_webhook::{Provider, Timestamp};

use crate::URL_SECRET;
use crate::support::*;

const NOW: i64 = 1_772_442_904;
const FORM: (&str, &str) = ("content-type", "application/x-www-form-urlencoded");

fn keyed(name: &str, key: &str) -> Provider {
    let preset = Preset::named(name).unwrap();
    let setup = preset
        .example_options()
        .fold(Setup::new().key(key), |setup, (name, value)| {
            setup.option(name, value)
        });
    preset
        .provider(&setup.url_secret(URL_SECRET))
        .unwrap()
        .clock(|| Timestamp::from_second(NOW).unwrap())
}

/// Why the request is refused, even from somebody who has learnt the URL.
fn refusal_of(
    provider: &Provider,
    query: &str,
    mut request: Request<Bytes>,
) -> Option<VerifyErrorKind> {
    *request.uri_mut() = format!("/hooks/{URL_SECRET}?{query}").parse().unwrap();
    provider.verify(&request).err().map(|error| error.kind())
}

fn refusal(name: &str, headers: &[(&str, &str)], body: impl ToString) -> Option<VerifyErrorKind> {
    refusal_of(&keyed(name, SECRET), "", request(headers, body.to_string()))
}

fn with(body: &Value, changes: &[(&str, Value)]) -> Value {
    let mut body = body.clone();
    for (pointer, value) in changes {
        *body.pointer_mut(pointer).unwrap() = value.clone();
    }
    body
}

#[test]
fn what_no_check_of_form_can_protect_needs_a_url_secret_or_is_called_insecure() {
    for name in ["paymob", "midtrans", "paynow-zimbabwe"] {
        let preset = Preset::named(name).unwrap();
        assert!(
            preset.provider(&Setup::new().key(SECRET)).is_err(),
            "{name}"
        );
    }
    assert!(
        Preset::named("mpesa")
            .unwrap()
            .provider(&Setup::new())
            .is_err()
    );
    let smile_id: Vec<_> = Preset::all()
        .iter()
        .map(Preset::name)
        .filter(|name| name.starts_with("smile-id"))
        .collect();
    assert_eq!(smile_id, ["smile-id-insecure", "smile-id-v3-insecure"]);
}

#[test]
fn paymobs_redirect_cannot_be_cut_into_another_amount() {
    let signed = "1002026-03-02T11:15:04.120000EGPfalsefalse1122truefalsefalsefalsetruefalse3344false0001Visacardfalse";
    let query = format!("hmac={}", hex(hmac("sha512", SECRET, signed)));
    let real = json!({"obj": {
        "amount_cents": 100, "created_at": "2026-03-02T11:15:04.120000", "currency": "EGP", "error_occured": false,
        "has_parent_transaction": false, "id": 11, "integration_id": 22, "is_3d_secure": true, "is_auth": false,
        "is_capture": false, "is_refunded": false, "is_standalone_payment": true, "is_voided": false,
        "order": {"id": 33}, "owner": 44, "pending": false, "success": false,
        "source_data": {"pan": "0001", "sub_type": "Visa", "type": "card"},
    }});
    let refusal = |changes: &[(&str, Value)]| {
        refusal_of(
            &keyed("paymob", SECRET),
            &query,
            request(&[], with(&real, changes).to_string()),
        )
    };
    assert_eq!(refusal(&[]), None);
    for changes in [
        [
            ("/obj/amount_cents", json!(1_002_026)),
            ("/obj/created_at", json!("-03-02T11:15:04.120000")),
        ],
        [
            ("/obj/amount_cents", json!(1002)),
            ("/obj/created_at", json!("026-03-02T11:15:04.120000")),
        ],
        [
            ("/obj/amount_cents", json!(10)),
            ("/obj/created_at", json!("02026-03-02T11:15:04.120000")),
        ],
        [
            ("/obj/created_at", json!("2026-03-02T11:15:04.120000E")),
            ("/obj/currency", json!("GP")),
        ],
        [
            ("/obj/source_data/type", json!("car")),
            ("/obj/success", json!("dfalse")),
        ],
        [
            ("/obj/pending", json!(null)),
            ("/obj/source_data/pan", json!("false0001")),
        ],
    ] {
        assert_eq!(refusal(&changes), Some(NotANotification), "{changes:?}");
    }
}

#[test]
fn midtranss_status_must_agree_with_its_signed_code() {
    let refusal = |code: &str, status, fraud| {
        let signature = hex(digest("sha512", format!("order-7{code}5000.00{SECRET}")));
        let body = json!({
            "order_id": "order-7", "status_code": code, "gross_amount": "5000.00", "signature_key": signature,
            "transaction_status": status, "fraud_status": fraud,
        });
        refusal("midtrans", &[], body)
    };
    for (code, status, fraud) in [
        ("201", "pending", "accept"),
        ("201", "capture", "challenge"),
        ("200", "settlement", ""),
        ("202", "deny", "deny"),
    ] {
        assert_eq!(refusal(code, status, fraud), None, "{status}");
    }
    for code in ["201", "202", "407"] {
        for status in [
            "settlement",
            "SETTLEMENT",
            "capture",
            "authorize",
            "refund",
            "partial_refund",
        ] {
            assert_eq!(
                refusal(code, status, "accept"),
                Some(NotANotification),
                "{code} {status}"
            );
        }
    }
    assert_eq!(
        refusal("201", "settlement", "challenge"),
        Some(NotANotification)
    );
    assert_eq!(refusal("0200", "pending", "accept"), Some(NotANotification));
}

#[test]
fn payfasts_checkout_form_is_no_notification() {
    let signed = |fields: &str| {
        format!(
            "{fields}&signature={}",
            hex(digest("md5", format!("{fields}&passphrase={SECRET}")))
        )
    };
    let checkout = signed(
        "merchant_id=1&m_payment_id=order-7&amount=5.00&item_name=payment_status%3DCOMPLETE",
    );
    assert_eq!(
        refusal("payfast", &[FORM], checkout),
        Some(NotANotification)
    );
    let notification = signed("m_payment_id=order-7&pf_payment_id=1&payment_status=CANCELLED");
    assert_eq!(refusal("payfast", &[FORM], &notification), None);
    assert_eq!(
        refusal(
            "payfast",
            &[FORM],
            notification.replace("CANCELLED", "CAN%5CCELLED")
        ),
        Some(NotANotification)
    );
}

#[test]
fn peachs_request_and_result_cannot_be_cut_into_another_payment() {
    // Each form is signed as it stands, so that only its form can be at fault. They are written in
    // sorted order.
    let text = |form: &str| form.replace(['&', '='], "");
    let refusal = |form: &str| {
        refusal(
            "peach-checkout",
            &[FORM],
            format!(
                "{form}&signature={}",
                hex(hmac("sha256", SECRET, text(form)))
            ),
        )
    };
    let spelt = "id1merchantTransactionIdorder9paymentTypeDBresult.code000.000.000z";
    let start = "amount=5.00&currency=ZAR&customer.givenName=";
    let cut = "&id=1&merchantTransactionId=order9&paymentType=DB&result.code=000.000.000&z=";
    let request = "&merchantTransactionId=order7&nonce=n&paymentType=DB&shopperResultUrl=https://shop.example";
    let declined =
        "&merchantTransactionId=myorder7&paymentBrand=VISA&paymentType=DB&result.code=800.100.151";
    for rest in [request, declined] {
        let forged = format!("{start}{cut}{}", text(rest));
        assert_eq!(text(&forged), text(&format!("{start}{spelt}{rest}")));
        assert_eq!(refusal(&forged), Some(NotANotification), "{forged}");
    }
    assert_eq!(
        refusal(&format!("{start}Ada{request}")),
        Some(NotANotification)
    );
    let late = "amount=5.00&currency=ZAR&merchantTransactionId=o7noncen&paymentType=DB&plugin=x&result.code=000.000.000";
    assert_eq!(
        refusal(&format!("{late}&shopperResultUrl=https://shop.example")),
        Some(NotANotification)
    );

    let real = format!(
        "{start}Paramount{declined}&result.description=the currency or merchantTransactionId is bad"
    );
    assert_eq!(refusal(&real), None);
    for (from, to) in [
        ("amount=5.00", "amount5=.00"),
        ("amount=5.00", "amount=5.00c&cu="),
        ("ZAR&customer", "ZARc&customer"),
        ("myorder7&paymentBrand=VISA", "myorder7paymentBrandVISA"),
        ("myorder7&paymentBrand=VISA", "my&order7=&paymentBrand=VISA"),
        ("800.100.151", "800.100.15"),
    ] {
        assert_eq!(
            refusal(&real.replace(from, to)),
            Some(NotANotification),
            "{to}"
        );
    }
}

#[test]
fn paytrails_redirect_gives_only_the_true_event() {
    let refusal = |signed: &str, query: &str| {
        let query = format!("{query}&signature={}", hex(hmac("sha256", SECRET, signed)));
        refusal_of(&keyed("paytrail", SECRET), &query, request(&[], ""))
    };
    let signed = "checkout-reference:7\ncheckout-stamp:s\ncheckout-status:ok\n";
    assert_eq!(
        refusal(
            signed,
            "checkout-reference=7&checkout-stamp=s&checkout-status=ok"
        ),
        None
    );
    assert_eq!(
        refusal(
            signed,
            "checkout-reference=7%0Acheckout-stamp:s&checkout-status=ok"
        ),
        Some(NotANotification)
    );
    assert_eq!(
        refusal("checkout-method:POST\n", "checkout-method=POST"),
        Some(NotANotification),
        "the form that adds a card"
    );
}

#[test]
fn no_character_moves_between_joined_fields() {
    let craftgate = base64(hmac("sha256", SECRET, "API_AUTH1772442904FAILURE584"));
    let body = json!({"eventType": "API_AUTH", "eventTimestamp": NOW, "status": "FAILURE", "payloadId": "584"});
    let check = |body| refusal("craftgate", &[("x-cg-signature-v1", &craftgate)], body);
    assert_eq!(check(body.clone()), None);
    assert_eq!(
        check(with(
            &body,
            &[("/status", json!("FAILURE5")), ("/payloadId", json!("84"))]
        )),
        Some(NotANotification)
    );

    let nomba = base64(hmac(
        "sha256",
        SECRET,
        "payment_failed:r:u::t::2026-03-02T09:15:04Z::2026-03-02T09:15:04Z",
    ));
    let transaction = json!({"transactionId": "t", "type": "", "time": "2026-03-02T09:15:04Z"});
    let data = json!({"merchant": {"userId": "u"}, "transaction": transaction});
    let body = json!({"event_type": "payment_failed", "requestId": "r", "data": data});
    let check = |body| {
        refusal(
            "nomba",
            &[
                ("nomba-signature", &nomba),
                ("nomba-timestamp", "2026-03-02T09:15:04Z"),
            ],
            body,
        )
    };
    assert_eq!(check(body.clone()), None);
    let moved = json!({"transactionId": "t:", "type": "2026-03-02T09", "time": "15:04Z"});
    assert_eq!(
        check(with(&body, &[("/data/transaction", moved)])),
        Some(NotANotification)
    );

    let reference = r#"7",Refunded:f,Status:"SUCCESS",Timestamp:""#;
    let end = r#"",Refunded:f,Status:"FAIL",Timestamp:"",Token:"",TransactionID:""}"#;
    let signed = format!(r#"{{Amount:"5",Currency:"",Reference:"{reference}{end}"#);
    let rest = r#"",Refunded:f,Status:"FAIL",Timestamp:""#;
    let payload = json!({"amount": "5", "reference": "7", "status": "SUCCESS", "timestamp": rest});
    let body = json!({"payload": payload, "sha512": hex(hmac("sha3-512", SECRET, signed))});
    assert_eq!(refusal("opay", &[], body), Some(NotANotification));
}

#[test]
fn a_colon_in_adyens_reference_verifies_and_cannot_spell_other_fields() {
    let reference = "7:900000:EUR:AUTHORISATION";
    let signature = base64(hmac(
        "sha256",
        SECRET,
        format!("P1::Shop:{reference}:100:EUR:AUTHORISATION:false"),
    ));
    let item = json!({
        "pspReference": "P1", "merchantAccountCode": "Shop", "merchantReference": reference, "success": "false",
        "amount": {"value": 100, "currency": "EUR"}, "eventCode": "AUTHORISATION",
        "additionalData": {"hmacSignature": signature},
    });
    let refusal = |item| {
        let body = json!({"notificationItems": [{"NotificationRequestItem": item}]});
        refusal_of(
            &keyed("adyen", &hex(SECRET)),
            "",
            request(&[], body.to_string()),
        )
    };
    assert_eq!(refusal(item.clone()), None);
    let changes = [
        ("/merchantReference", json!("7")),
        ("/amount/value", json!(900_000)),
        ("/success", json!("100:EUR:AUTHORISATION:false")),
    ];
    assert_eq!(refusal(with(&item, &changes)), Some(NotANotification));
}

#[test]
fn korapays_name_must_agree_with_its_signed_data() {
    let failed = r#"{"reference":"7","status":"failed","payment_method":"card"}"#;
    let paid = r#"{"reference":"7","status":"success","payment_method":"card"}"#;
    let refunded = r#"{"reference":"r","status":"success","refund_date":"2026-03-02 09:15:04"}"#;
    for (data, name, is_its_own) in [
        (failed, "charge.failed", true),
        (failed, "charge.success", false),
        (paid, "charge.failed", false),
        (paid, "refund.success", false),
        (refunded, "refund.success", true),
        (refunded, "charge.success", false),
    ] {
        let signature = hex(hmac("sha256", SECRET, data));
        let body = format!(r#"{{"event":"{name}","data":{data}}}"#);
        let expected = (!is_its_own).then_some(NotANotification);
        assert_eq!(
            refusal("korapay", &[("x-korapay-signature", &signature)], body),
            expected,
            "{name} {data}"
        );
    }
}

#[test]
fn mercado_pagos_body_must_be_about_the_signed_resource() {
    let signature = format!(
        "ts={NOW},v1={}",
        hex(hmac("sha256", SECRET, format!("id:7;ts:{NOW};")))
    );
    for (id, expected) in [(7, None), (8, Some(NotANotification))] {
        let request = request(
            &[("x-signature", &signature)],
            json!({"data": {"id": id}}).to_string(),
        );
        assert_eq!(
            refusal_of(&keyed("mercado-pago", SECRET), "data.id=7", request),
            expected
        );
    }
}

#[test]
fn what_the_same_key_signs_for_a_browser_is_no_event() {
    let token = "eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiIxIn0";
    let mac = |text: &str| hmac("sha256", SECRET, text);
    let headers = |name: &str, body: &str| match name {
        "razorpay" => vec![("x-razorpay-signature", hex(mac(body)))],
        "pusher" => vec![("x-pusher-signature", hex(mac(body)))],
        "line" => vec![("x-line-signature", base64(mac(body)))],
        "meta" => vec![("x-hub-signature-256", format!("sha256={}", hex(mac(body))))],
        "shopify" => vec![
            ("x-shopify-hmac-sha256", base64(mac(body))),
            ("x-shopify-topic", "orders/paid".into()),
        ],
        "cashfree" => vec![
            (
                "x-webhook-signature",
                base64(mac(&format!("{NOW}000{body}"))),
            ),
            ("x-webhook-timestamp", format!("{NOW}000")),
        ],
        _ => vec![
            (
                "x-cld-signature",
                hex(digest("sha1", format!("{body}{NOW}{SECRET}"))),
            ),
            ("x-cld-timestamp", NOW.to_string()),
        ],
    };
    for (name, held) in [
        ("razorpay", "plink_1|&event=payment.captured&|paid|pay_1"),
        ("cashfree", "-7&type=PAYMENT_SUCCESS_WEBHOOK&5.00FAILED"),
        (
            "shopify",
            "id=7&shop=example.myshopify.com&timestamp=1772442904",
        ),
        ("shopify", token),
        ("line", token),
        ("meta", "eyJ1c2VyX2lkIjoiMSJ9"),
        ("pusher", r#"1234.5678:presence-shop:{"user_id":"1"}"#),
        ("cloudinary", "public_id=kettle&timestamp="),
    ] {
        for (body, expected) in [(held, Some(NotANotification)), (BODY, None)] {
            let owned = headers(name, body);
            let all: Vec<_> = owned
                .iter()
                .map(|(name, value)| (*name, value.as_str()))
                .chain([FORM])
                .collect();
            assert_eq!(refusal(name, &all, body), expected, "{name}: {body}");
        }
    }
    let setup = Setup::new()
        .key("api_sk_0123456789")
        .option("public-key", "api_pk_1");
    assert!(
        Preset::named("solidgate")
            .unwrap()
            .provider(&setup)
            .is_err(),
        "it signs the payment form"
    );
}

#[test]
fn your_own_request_to_dlocal_is_no_notification() {
    let (date, body) = ("2026-03-02T09:15:04.000Z", r#"{"amount":5,"order_id":"7"}"#);
    let signature = hex(hmac("sha256", SECRET, format!("sample-login{date}{body}")));
    let headers = [
        (
            "authorization",
            &*format!("V2-HMAC-SHA256, Signature: {signature}"),
        ),
        ("x-date", date),
    ];
    assert_eq!(refusal("dlocal", &headers, body), Some(NotANotification));
}

#[tokio::test]
async fn another_daraja_customers_callback_lacks_the_secret() {
    let provider = Preset::named("mpesa")
        .unwrap()
        .provider(&Setup::new().key(URL_SECRET))
        .unwrap();
    let (app, runs) = counting(tower_webhook::WebhookLayer::new(provider));
    for (path, expected) in [
        ("/mpesa", 401),
        ("/mpesa/0", 401),
        (&format!("/mpesa/{URL_SECRET}"), 200),
    ] {
        let callback = Request::post(path).body(r#"{"TransID":"A1"}"#).unwrap();
        assert_eq!(
            status(&app, from("196.201.214.200", callback)).await,
            expected,
            "{path}"
        );
    }
    assert_eq!(runs.get(), 1);
}
