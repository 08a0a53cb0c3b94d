//! A client of Daraja's STK query, which tells whether a prompt was paid. It only reads.
//!
//! The answer has no amount, receipt or reference, so the amount is the callback's or the one that
//! you [expect](crate::payments::Expected::charge_with_id) for the `CheckoutRequestID`. If both are
//! known, the smaller counts. Daraja has no list, and C2B payments, payouts and reversals cannot be
//! asked about.
//!
//! A new token ends the one before it, so give the client a Daraja app of its own, for the same
//! short code. It was tested against a stand-in; no live API was called.

use std::fmt;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;
use jiff::tz::Offset;
use rust_decimal::Decimal;
use serde_json::json;
use zeroize::Zeroizing;

use super::{CURRENCY, PRESET, request_of};
use crate::delivery::{Environment, Finality, Identity, Payload};
use crate::inbox::Question;
use crate::payments::{Meaning, Money, PaymentKind, Report};
use crate::providers::api::{
    self, Api, ApiError, ApiErrorKind, ApiPreset, Fetched, Json, Login, Refusal, Request, Setting,
    Transport,
};
use crate::providers::shared::setup::not_empty;
use crate::{ConfigError, ConfigErrorKind};

/// The result codes that Daraja lists. Any other, such as 4999, may still become one of these.
const FINAL_CODES: &[&str] = &[
    "0",
    "1",
    "2",
    "3",
    "4",
    "8",
    "17",
    "1019",
    "1025",
    "1032",
    "1037",
    "2001",
    "2028",
    "8006",
    "SFC_IC0003",
];

/// A client of Daraja's STK query. Once the reconciler has it, an STK callback moves money only
/// after Daraja has agreed.
///
/// ```no_run
/// use tower_webhook::inbox::Inbox;
/// use tower_webhook::providers::mpesa::api::{Client, ShortCode};
///
/// # async fn example(inbox: Inbox, key: &str, secret: &str, passkey: &str) -> Result<(), Box<dyn std::error::Error>> {
/// let api = Client::production(key, secret, ShortCode::new("600000", passkey)?)?;
/// inbox.reconciler().poller(api).run_until(tokio::signal::ctrl_c()).await?;
/// # Ok(()) }
/// ```
pub type Client = api::Client<ShortCode>;

/// The short code that sends your prompts, with its passkey.
pub struct ShortCode {
    number: String,
    passkey: Zeroizing<String>,
    has_c2b: bool,
}

pub(in crate::providers) const CLIENT: ApiPreset = ApiPreset {
    presets: &["mpesa"],
    settings: &[
        Setting::secret("key", "MPESA_CONSUMER_KEY"),
        Setting::secret("secret", "MPESA_CONSUMER_SECRET"),
        Setting::secret("passkey", "MPESA_PASSKEY"),
        Setting::plain("short_code", "MPESA_SHORT_CODE"),
        Setting::plain("c2b", "MPESA_C2B").optional(),
    ],
    build: |settings| {
        let short_code = ShortCode::new(settings.need("short_code")?, settings.need("passkey")?)?;
        let short_code = match settings.get("c2b") {
            Some("off") => short_code.without_c2b(),
            Some("on") | None => short_code,
            Some(_) => {
                return Err(ConfigError::new(
                    ConfigErrorKind::Scheme,
                    r#"c2b is "on" or "off""#,
                ));
            }
        };
        let (key, secret) = (settings.need("key")?, settings.need("secret")?);
        Ok(Client::in_environment(settings.environment(), key, secret, short_code)?.erase())
    },
};

impl Client {
    /// A client of `https://api.safaricom.co.ke`, with a Daraja app's consumer key and secret.
    ///
    /// # Errors
    ///
    /// If either is empty.
    pub fn production(key: &str, secret: &str, short_code: ShortCode) -> Result<Self, ConfigError> {
        Self::in_environment(Environment::Production, key, secret, short_code)
    }

    /// A client of `https://sandbox.safaricom.co.ke`, for a provider whose environment is the
    /// sandbox.
    ///
    /// # Errors
    ///
    /// As [`production`](Self::production).
    pub fn sandbox(key: &str, secret: &str, short_code: ShortCode) -> Result<Self, ConfigError> {
        Self::in_environment(Environment::Sandbox, key, secret, short_code)
    }

    fn in_environment(
        environment: Environment,
        key: &str,
        secret: &str,
        short_code: ShortCode,
    ) -> Result<Self, ConfigError> {
        let base = match environment {
            Environment::Production => "https://api.safaricom.co.ke",
            Environment::Sandbox => "https://sandbox.safaricom.co.ke",
        };
        let login =
            Request::get(&["oauth", "v1", "generate"]).query("grant_type", "client_credentials");
        let http = Transport::new(base)?
            .with_basic(key, not_empty("consumer secret", secret)?)?
            .with_login(Login::new(login))
            .with_refusals(refusal);
        Ok(Self::new(PRESET.name(), environment, http, short_code))
    }
}

impl ShortCode {
    /// Takes the `BusinessShortCode` of your prompts, and its passkey.
    ///
    /// # Errors
    ///
    /// If either is empty.
    pub fn new(number: &str, passkey: &str) -> Result<Self, ConfigError> {
        let number = not_empty("short code", number.trim())?;
        let passkey = not_empty("passkey", passkey.trim())?;
        Ok(Self {
            number: number.to_owned(),
            passkey: passkey.to_owned().into(),
            has_c2b: true,
        })
    }

    /// Says that no C2B confirmation of this short code reaches the inbox. A paid prompt whose
    /// callback was lost is then booked at the amount that you expect.
    ///
    /// By default it needs attention instead: only the callback has the receipt that joins a prompt
    /// to its confirmation, so the money could be booked twice.
    #[must_use]
    pub fn without_c2b(self) -> Self {
        Self {
            has_c2b: false,
            ..self
        }
    }

    fn query(&self, request: &str) -> Request {
        let time = Offset::constant(3)
            .to_datetime(Timestamp::now())
            .strftime("%Y%m%d%H%M%S")
            .to_string();
        let password = STANDARD.encode(format!("{}{}{time}", self.number, *self.passkey));
        let body = json!({
            "BusinessShortCode": self.number, "Password": password, "Timestamp": time, "CheckoutRequestID": request,
        });
        Request::post(&["mpesa", "stkpushquery", "v1", "query"])
            .json(&body)
            .read_only()
            .hiding(&password)
    }

    /// The amount that a paid prompt's answer stands for. With `None`, it confirms whatever the
    /// callback says.
    fn amount(&self, question: &Question) -> Option<Decimal> {
        // What is expected by a reference is an order's total, which need not be one prompt's.
        let expected = question
            .expected()
            .filter(|_| question.reference().is_none());
        let expected = expected
            .filter(|money| money.currency().code() == CURRENCY)
            .map(Money::amount)?;
        let is_claim = |report: &&Report| {
            report.kind() == PaymentKind::Charge && report.meaning() == Meaning::Settled
        };
        match question
            .reports()
            .iter()
            .filter(is_claim)
            .filter_map(Report::amount)
            .min()
        {
            Some(claimed) => Some(claimed.min(expected)),
            None => (!self.has_c2b).then_some(expected),
        }
    }
}

impl Api for ShortCode {
    async fn confirm(
        &self,
        http: &Transport,
        question: &Question,
    ) -> Result<Vec<Fetched>, ApiError> {
        let expected_id = question
            .id()
            .filter(|_| question.kind() == PaymentKind::Charge && question.reports().is_empty());
        let Some(request) = question
            .reports()
            .iter()
            .find_map(request_of)
            .or(expected_id)
        else {
            return Ok(Vec::new());
        };
        let answer = match http.find::<Json>(self.query(request)).await {
            Ok(None) => return Ok(Vec::new()),
            Ok(Some(answer)) => Some(answer.about("/CheckoutRequestID", request)?),
            Err(error) if error.kind() == ApiErrorKind::Inconclusive => None,
            Err(error) => return Err(error),
        };
        let code = answer
            .as_ref()
            .and_then(|answer| answer.text("/ResultCode"));
        let code = code.filter(|code| FINAL_CODES.contains(&&**code));
        let amount = self
            .amount(question)
            .filter(|_| code.as_deref() == Some("0"))
            .map(|amount| amount.to_string());
        let identity = Identity::new()
            .with_event(Some("stk_query"))
            .with_subject("stk_callback", Some(request))
            .with_finality(if code.is_some() {
                Finality::Final
            } else {
                Finality::Pending
            });
        let body = json!({"stkQuery": {"CheckoutRequestID": request, "ResultCode": code, "Amount": amount}});
        Ok(vec![Fetched::answer(
            Payload::new(body.to_string()),
            |_| identity,
        )])
    }
}

impl fmt::Debug for ShortCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ShortCode")
            .field("number", &self.number)
            .finish_non_exhaustive()
    }
}

/// Daraja's statuses mislead: a bad token is a 404, and a wrong passkey and a prompt that is still
/// open are both a 500.
fn refusal(refusal: &Refusal) -> Option<ApiErrorKind> {
    let reason = refusal.reason().unwrap_or_default().to_ascii_lowercase();
    let says = |words: &[&str]| words.iter().any(|words| reason.contains(words));
    Some(match &*refusal.body().text("/errorCode")? {
        _ if says(&[
            "access token",
            "wrong credentials",
            "merchant does not exist",
        ]) =>
        {
            ApiErrorKind::Unauthorized
        }
        _ if says(&["invalid checkoutrequestid", "transaction does not exist"]) => {
            ApiErrorKind::NotFound
        }
        "500.001.1001" => ApiErrorKind::Inconclusive,
        "500.003.02" | "500.003.03" => ApiErrorKind::RateLimited,
        _ if refusal.status() == 404 => ApiErrorKind::Rejected,
        _ => return None,
    })
}
