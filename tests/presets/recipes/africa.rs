//! Providers of Africa, Latin America and Asia.

use super::*;

pub(super) fn recipes() -> Vec<Recipe> {
    let sha256 = |message: &str| hmac("sha256", SECRET, message);
    let with_header =
        |name, header, value: String| Recipe::new(name, SECRET, BODY).header(header, value);
    let dotted = hex(sha256(&format!("{NOW}.{BODY}")));
    let milliseconds = format!("{NOW}120");
    let with_fraction = "2026-03-02T09:15:04.120Z";

    let irembopay = hex(sha256(&format!("{milliseconds}#{BODY}")));
    let dlocal = hex(sha256(&format!("merchant{with_fraction}{BODY}")));
    let smile_id = base64(sha256(&format!("{with_fraction}085sid_request")));
    let result =
        format!(r#"{{"SmileJobID":"1","signature":"{smile_id}","timestamp":"{with_fraction}"}}"#);
    vec![
        with_header(
            "anchor",
            "x-anchor-signature",
            base64(hex(hmac("sha1", SECRET, BODY))),
        ),
        with_header(
            "bitnob",
            "x-bitnob-signature",
            hex(hmac("sha512", SECRET, BODY)),
        ),
        with_header(
            "cashfree",
            "x-webhook-signature",
            base64(sha256(&format!("{milliseconds}{BODY}"))),
        )
        .header("x-webhook-timestamp", milliseconds.clone()),
        with_header("chargily", "signature", hex(sha256(BODY))),
        with_header(
            "dlocal",
            "authorization",
            format!("V2-HMAC-SHA256, Signature: {dlocal}"),
        )
        .header("x-date", with_fraction.to_owned())
        .option("login", "merchant"),
        with_message_id("dodo-payments", STANDARD_HEADERS),
        with_header("dojah", "x-dojah-signature", hex(sha256(BODY))),
        with_header(
            "fedapay",
            "x-fedapay-signature",
            format!("t={NOW},s={dotted}"),
        ),
        Recipe::new("fintoc", "whsec_sample", BODY).header(
            "fintoc-signature",
            format!(
                "t={NOW},v1={}",
                hex(hmac("sha256", "whsec_sample", format!("{NOW}.{BODY}")))
            ),
        ),
        with_header(
            "irembopay",
            "irembopay-signature",
            format!("t={milliseconds},s={irembopay}"),
        ),
        with_header(
            "irembopay",
            "irembopay-signature",
            format!("t={milliseconds}, s={irembopay}"),
        ),
        with_header("kopo-kopo", "x-kopokopo-signature", hex(sha256(BODY))),
        with_message_id("maplerad", SVIX_HEADERS),
        with_header(
            "mono-colombia",
            "mono-signature",
            format!("t={NOW},v1={dotted}"),
        ),
        with_header(
            "paag",
            "x-paag-webhook-signature",
            base64(hex(sha256(BODY))),
        ),
        with_header("paycrest", "x-paycrest-signature", hex(sha256(BODY))),
        with_header(
            "paymongo",
            "paymongo-signature",
            format!("t={NOW},te=,li={dotted}"),
        ),
        with_header(
            "paymongo",
            "paymongo-signature",
            format!("t={NOW},te={dotted},li="),
        ),
        with_message_id("portone", STANDARD_HEADERS),
        with_header("quidax", "quidax-signature", format!("t={NOW},s={dotted}")),
        with_header(
            "quidax",
            "quidax-signature",
            format!("time={NOW},v1={dotted}"),
        ),
        Recipe::new("smile-id-insecure", SECRET, result).option("partner-id", "085"),
        with_header("smile-id-v3-insecure", "response-signature", smile_id)
            .header("response-timestamp", with_fraction)
            .option("partner-id", "085"),
        with_header(
            "peach",
            "x-webhook-signature",
            hex(sha256(&format!("{NOW}.w1.{URL}.{BODY}"))),
        )
        .header("x-webhook-timestamp", NOW)
        .header("x-webhook-id", "w1"),
        with_message_id("stitch", SVIX_HEADERS),
        with_message_id("yoco", STANDARD_HEADERS),
    ]
}

const STANDARD_HEADERS: [&str; 3] = ["webhook-id", "webhook-timestamp", "webhook-signature"];
const SVIX_HEADERS: [&str; 3] = ["svix-id", "svix-timestamp", "svix-signature"];

fn with_message_id(name: &'static str, [id, timestamp, signature]: [&'static str; 3]) -> Recipe {
    let signed = hmac("sha256", SECRET, format!("msg_1.{NOW}.{BODY}"));
    Recipe::new(name, format!("whsec_{}", base64(SECRET)), BODY)
        .header(id, "msg_1".to_owned())
        .header(timestamp, NOW.to_owned())
        .header(signature, format!("v1,{}", base64(signed)))
}
