//! The core providers, and the best-known senders.

use super::*;

/// A preset's name, its key, a body, and the headers that should authenticate it.
type Row = (
    &'static str,
    String,
    &'static str,
    Vec<(&'static str, String)>,
);

pub(super) fn recipes() -> Vec<Recipe> {
    let recipe = |(name, key, body, headers): Row| {
        headers
            .into_iter()
            .fold(Recipe::new(name, key, body), |recipe, (header, value)| {
                recipe.header(header, value)
            })
    };
    rows().into_iter().map(recipe).collect()
}

fn rows() -> Vec<Row> {
    let sha256 = |message: &str| hmac("sha256", SECRET, message);
    let sha512 = || hex(hmac("sha512", SECRET, BODY));
    let over_body =
        |name, header, signature| (name, SECRET.to_owned(), BODY, vec![(header, signature)]);

    let korapay = r#"{"event":"charge.success", "data": {"amount": 700.50,"status":"success"} }"#;
    let nomba = r#"{"event_type":"payment_success","requestId":"r","data":{"merchant":{"userId":"u","walletId":"w"},
        "transaction":{"transactionId":"t","type":"y","time":"2026-03-02T09:15:04Z","responseCode":"null"}}}"#;
    let nomba_signed = "payment_success:r:u:w:t:y:2026-03-02T09:15:04Z::2026-03-02T09:15:04Z";
    let [ed25519, p384] = ["ED25519", "P-384"].map(KeyPair::new);
    let raw_ed25519 = &ed25519.public_der()[12..];
    let afriex = |name| {
        (
            name,
            p384.public.clone(),
            BODY,
            vec![("x-webhook-signature", base64(p384.sign(BODY)))],
        )
    };
    vec![
        afriex("afriex"),
        afriex("afriex-sandbox"),
        over_body("aelix", "x-aelix-signature", hex(sha256(BODY))),
        over_body("transfaar", "x-transfaar-signature", hex(sha256(BODY))),
        over_body("interswitch", "x-interswitch-signature", sha512()),
        over_body("paystack", "x-paystack-signature", sha512()),
        over_body("flutterwave", "flutterwave-signature", base64(sha256(BODY))),
        over_body("flutterwave-v3", "verif-hash", SECRET.to_owned()),
        over_body("squad", "x-squad-encrypted-body", sha512().to_uppercase()),
        over_body("chapa", "x-chapa-signature", hex(sha256(BODY))),
        over_body("yellow-card", "x-yc-signature", base64(sha256(BODY))),
        over_body("fincra", "signature", sha512()),
        over_body(
            "meta",
            "x-hub-signature-256",
            format!("sha256={}", hex(sha256(BODY))),
        ),
        over_body("lemon-squeezy", "x-signature", hex(sha256(BODY))),
        over_body("checkout", "cko-signature", hex(sha256(BODY))),
        over_body(
            "mollie",
            "x-mollie-signature",
            format!("sha256={}", hex(sha256(BODY))),
        ),
        over_body("mollie", "x-mollie-signature", hex(sha256(BODY))),
        over_body("xero", "x-xero-signature", base64(sha256(BODY))),
        over_body("shopify", "shopify-hmac-sha256", base64(sha256(BODY))),
        (
            "korapay",
            SECRET.into(),
            korapay,
            vec![(
                "x-korapay-signature",
                hex(sha256(r#"{"amount": 700.50,"status":"success"}"#)),
            )],
        ),
        (
            "nomba",
            SECRET.into(),
            nomba,
            vec![
                ("nomba-signature", base64(sha256(nomba_signed))),
                ("nomba-timestamp", "2026-03-02T09:15:04Z".into()),
            ],
        ),
        (
            "zoom",
            SECRET.into(),
            BODY,
            vec![
                (
                    "x-zm-signature",
                    format!("v0={}", hex(sha256(&format!("v0:{NOW}:{BODY}")))),
                ),
                ("x-zm-request-timestamp", NOW.into()),
            ],
        ),
        (
            "zoom",
            SECRET.into(),
            BODY,
            vec![
                (
                    "x-zm-signature",
                    format!("v0={}", hex(sha256(&format!("v0:{NOW}120:{BODY}")))),
                ),
                ("x-zm-request-timestamp", format!("{NOW}120")),
            ],
        ),
        (
            "discord",
            hex(raw_ed25519),
            BODY,
            vec![
                (
                    "x-signature-ed25519",
                    hex(ed25519.sign([NOW, BODY].concat())),
                ),
                ("x-signature-timestamp", NOW.into()),
            ],
        ),
        (
            "standard-webhooks",
            format!("whpk_{}", base64(raw_ed25519)),
            BODY,
            vec![
                (
                    "webhook-signature",
                    format!(
                        "v2,x v1a,{}",
                        base64(ed25519.sign(format!("msg_1.{NOW}.{BODY}")))
                    ),
                ),
                ("webhook-timestamp", NOW.into()),
                ("webhook-id", "msg_1".into()),
            ],
        ),
    ]
}
