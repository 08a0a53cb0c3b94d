//! Recipes for the banking, billing, identity and crypto presets.

use super::*;

pub(super) fn recipes() -> Vec<Recipe> {
    let sha256 = |message: &str| hmac("sha256", SECRET, message);
    let over_body = |name: &'static str, header: &'static str, signature: String| {
        Recipe::new(name, SECRET, BODY).header(header, signature)
    };
    let timed = hex(sha256(&format!("{NOW}.{BODY}")));

    // `key` is what the dashboard shows, and `bytes` what the provider signs with.
    let with_id =
        |name: &'static str, [id, time, signature]: [&'static str; 3], key: &str, bytes: &str| {
            let signed = base64(hmac("sha256", bytes, format!("msg_1.{NOW}.{BODY}")));
            Recipe::new(name, key, BODY)
                .header(id, "msg_1")
                .header(time, NOW)
                .header(signature, format!("v1,{signed}"))
        };
    let standard = ["webhook-id", "webhook-timestamp", "webhook-signature"];
    let whsec = format!("whsec_{}", base64(SECRET));

    let rapyd = sha256(&format!("{URL}12345678{NOW}rak_1{SECRET}{BODY}"));
    let solidgate = hmac(
        "sha512",
        "wh_sk_0123456789",
        format!("wh_pk_1{BODY}wh_pk_1"),
    );
    vec![
        over_body("dwolla", "x-request-signature-sha-256", hex(sha256(BODY))),
        over_body("quickbooks", "intuit-signature", base64(sha256(BODY))),
        over_body(
            "unit",
            "x-unit-signature",
            base64(hmac("sha1", SECRET, BODY)),
        ),
        over_body("worldline", "x-gcs-signature", base64(sha256(BODY)))
            .header("x-gcs-keyid", "key-1"),
        over_body("complycube", "complycube-signature", hex(sha256(BODY))),
        over_body("sumsub", "x-payload-digest", hex(sha256(BODY))),
        over_body(
            "sumsub",
            "x-payload-digest",
            hex(hmac("sha512", SECRET, BODY)),
        )
        .option("digest", "sha512"),
        over_body(
            "btcpay",
            "btcpay-sig",
            format!("sha256={}", hex(sha256(BODY))),
        ),
        over_body(
            "coinbase-commerce",
            "x-cc-webhook-signature",
            hex(sha256(BODY)),
        ),
        over_body(
            "moonpay",
            "moonpay-signature-v2",
            format!("t={NOW},s={timed}"),
        ),
        over_body(
            "gr4vy",
            "x-gr4vy-webhook-signatures",
            format!("{},{timed}", hex([0_u8; 32])),
        )
        .header("x-gr4vy-webhook-timestamp", NOW),
        over_body("rapyd", "signature", base64(hex(rapyd)))
            .header("salt", "12345678")
            .header("timestamp", NOW)
            .option("access-key", "rak_1"),
        Recipe::new("solidgate", "wh_sk_0123456789", BODY)
            .header("signature", base64(hex(solidgate)))
            .option("public-key", "wh_pk_1"),
        with_id("increase", standard, SECRET, SECRET),
        with_id("lithic", standard, &whsec, SECRET),
        with_id("polar", standard, &whsec, SECRET),
        with_id("polar", standard, &whsec, &whsec),
        with_id(
            "polar",
            standard,
            "polar_whs_0123456789",
            "polar_whs_0123456789",
        ),
        with_id(
            "blindpay",
            ["svix-id", "svix-timestamp", "svix-signature"],
            &whsec,
            SECRET,
        ),
    ]
}
