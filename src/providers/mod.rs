//! Ready-made [`Provider`](crate::Provider)s for known senders of webhooks.
//!
//! A preset knows how its provider signs, which addresses it sends from, how to recognise a retry
//! and which answer it expects. Some presets also have typed events, a mapping of their
//! [`payments`](crate::payments), and a client for the provider's API.
//!
//! The presets follow the providers' documentation and published test vectors. None has been run
//! against a live provider.
//!
//! ```
//! use tower_webhook::{WebhookLayer, providers::paystack};
//!
//! let layer = WebhookLayer::new(paystack::provider("sk_live_new")?.also_key("sk_live_old")?.account("merchant-42"));
//! # Ok::<(), tower_webhook::ConfigError>(())
//! ```
//!
//! A preset's constructor fails if the key is empty, damaged or of the wrong kind. A secret also
//! counts as empty if it is only zero bytes, or only a prefix such as `whsec_`. Public keys need a
//! crypto back end, which is the `rust-crypto` or the `aws-lc-rs` feature. A few presets also need
//! `x509` or `http-signatures`.
//!
//! # Terms
//!
//! - The *event key* is what the retries of one event have in common, and deduplication compares
//!   it. An event with no event key is handled on every delivery.
//! - The *subject* is what an event is about, such as one transaction. The inbox runs one job per
//!   subject at a time.
//! - The *tolerance* is how far a signed timestamp may be from the current time.
//! - A *test event* is one whose provider, key or body says that it is not real. Its environment is
//!   the sandbox.
//! - A *pinned* key is one that you supply, where the preset could otherwise fetch the provider's
//!   keys.
//!
//! # Typed events
//!
//! - `payment()` gives the same [`Payment`] for every provider, and [`PaymentEvent`] lets one
//!   handler serve them all. It is one event's report: show or route by it, and book from the
//!   inbox's `on_payment`.
//! - Typed amounts are exact and never pass through a float. For the same in a type of your own,
//!   use [`exact_decimal`].
//! - `null` and `""` are `None` in an optional field, and empty in required text. An optional field
//!   that cannot be read is `None` too, unless it is a number.
//! - Unknown event names and enum values become `Other`, which keeps their text. A struct's unknown
//!   fields are in `extra`, where fractions are floats. Fields outside the body's `data` may be
//!   available only in the raw body.
//! - A later release may give such a value a variant, so compare `as_str()` or ask for its
//!   [`Meaning`].
//! - Events serialise to JSON that reads back as an equal event, with decimals as strings. That
//!   JSON is not the signed body.
//! - An event's `Debug` output shows its data, so keep it out of your logs.

#[cfg(feature = "api")]
pub mod api;
pub(crate) mod shared;

#[cfg(feature = "api")]
pub use api::{ApiError, ApiErrorKind};
pub use shared::field::{exact_decimal, optional_exact_decimal};
pub use shared::payment::PaymentEvent;
pub use shared::preset::{Preset, Sample, UrlSecretRole};
pub use shared::setup::Setup;
pub use shared::tagged::UnknownEvent;
pub use shared::words::UnknownWord;

#[doc(no_inline)]
pub use crate::payments::{Currency, Meaning, Money, PaymentKind, Report as Payment};

pub mod adyen;
pub mod adyen_header;
pub mod aelix;
pub mod afriex;
pub mod anchor;
#[cfg(feature = "x509")]
pub mod apple_app_store;
#[cfg(feature = "x509")]
pub mod aws_sns;
pub mod bitbucket;
pub mod bitnob;
pub mod blindpay;
pub mod r#box;
pub mod braintree;
pub mod bridge;
pub mod btcpay;
pub mod buildkite;
pub mod cashfree;
pub mod chapa;
pub mod chargebee;
pub mod chargily;
pub mod checkout;
pub mod circle;
pub mod circleci;
pub mod cloudinary;
pub mod coinbase_commerce;
pub mod complycube;
pub mod craftgate;
pub mod discord;
pub mod dlocal;
pub mod dodo_payments;
pub mod dojah;
pub mod dwolla;
pub mod easypost;
pub mod elevenlabs;
pub mod fedapay;
pub mod finch;
pub mod fincra;
pub mod fintoc;
pub mod fireblocks;
pub mod flutterwave;
pub mod flutterwave_v3;
pub mod github;
pub mod gitlab;
pub mod gocardless;
pub mod google_pubsub;
pub mod gr4vy;
#[cfg(feature = "http-signatures")]
pub mod griffin;
pub mod hubspot;
pub mod increase;
pub mod interswitch;
pub mod irembopay;
pub mod jira;
pub mod kopo_kopo;
pub mod korapay;
pub mod lemon_squeezy;
pub mod lightspark;
pub mod line;
pub mod linear;
pub mod lithic;
pub mod mailgun;
pub mod maplerad;
pub mod mercado_pago;
pub mod messagebird;
pub mod meta;
pub mod metronome;
pub mod midtrans;
pub mod modern_treasury;
pub mod mollie;
pub mod monnify;
pub mod mono;
pub mod mono_colombia;
pub mod moonpay;
pub mod moov;
pub mod mpesa;
pub mod mux;
pub mod nomba;
pub mod notion;
pub mod onfido;
pub mod opay;
pub mod openai;
pub mod orb;
pub mod paag;
pub mod paddle;
pub mod pagerduty;
#[cfg(feature = "http-signatures")]
pub mod pawapay;
pub mod paycrest;
pub mod payfast;
pub mod paymob;
pub mod paymongo;
pub mod paynow_poland;
pub mod paynow_zimbabwe;
#[cfg(feature = "x509")]
pub mod paypal;
pub mod paystack;
pub mod paytrail;
pub mod peach;
pub mod peach_checkout;
pub mod phonepe;
pub mod plaid;
pub mod polar;
pub mod portone;
pub mod pusher;
pub mod quickbooks;
pub mod quidax;
pub mod rapyd;
pub mod razorpay;
pub mod recurly;
pub mod replicate;
pub mod revolut;
pub mod sanity;
pub mod sendgrid;
pub mod shopify;
pub mod slack;
pub mod smartcar;
pub mod smile_id;
pub mod solidgate;
pub mod squad;
pub mod square;
pub mod standard_webhooks;
pub mod stitch;
pub mod stripe;
pub mod sumsub;
pub mod svix;
pub mod telegram;
pub mod telnyx;
pub mod transfaar;
pub mod truelayer;
pub mod twilio;
pub mod twitch;
pub mod unit;
pub mod veriff;
pub mod vonage;
pub mod vonage_sms;
pub mod wave;
#[cfg(feature = "x509")]
pub mod wechat_pay;
pub mod wise;
pub mod workos;
pub mod worldline;
pub mod xendit;
pub mod xero;
pub mod yellow_card;
pub mod yoco;
pub mod zoom;

#[cfg(all(feature = "console", any(feature = "sqlite", feature = "postgres")))]
impl Payment {
    /// Reads a stored body by the name of its provider, if that has typed events and this one is
    /// about a payment.
    pub(crate) fn from_payload(provider: &str, payload: &crate::delivery::Payload) -> Option<Self> {
        match provider {
            "afriex" => payload.parse::<afriex::Event>().ok()?.payment(),
            "flutterwave" => payload.parse::<flutterwave::Event>().ok()?.payment(),
            "flutterwave-v3" => payload.parse::<flutterwave_v3::Event>().ok()?.payment(),
            "interswitch" => payload.parse::<interswitch::Event>().ok()?.payment(),
            "monnify" => payload.parse::<monnify::Event>().ok()?.payment(),
            "paystack" => payload.parse::<paystack::Event>().ok()?.payment(),
            "stripe" => payload.parse::<stripe::Event>().ok()?.payment(),
            "transfaar" => payload.parse::<transfaar::Event>().ok()?.payment(),
            _ => None,
        }
    }
}

impl Preset {
    /// Every preset that the enabled features include.
    pub fn all() -> &'static [Self] {
        PRESETS
    }

    /// The preset with this name, such as `afriex-sandbox`.
    pub fn named(name: &str) -> Option<Self> {
        Self::all()
            .iter()
            .copied()
            .find(|preset| preset.name() == name)
    }
}

// It stands here because the inbox, which starts with these, may not name a provider.
#[cfg(any(feature = "sqlite", feature = "postgres"))]
impl crate::payments::Mappings {
    pub(crate) fn of_presets() -> Self {
        let mut mappings = Self::default();
        for preset in Preset::all() {
            match preset.payments(&Setup::new()) {
                Ok(mapping) => mapping
                    .into_iter()
                    .for_each(|mapping| mappings.insert(mapping)),
                Err(error) => mappings.insert_problem(preset.name(), error.to_string()),
            }
        }
        mappings
    }

    /// For a preset that lacks its setting, the reading that counts the least as paid. It is shown,
    /// and never booked.
    pub(crate) fn cautious(provider: &str) -> Option<crate::payments::Mapping> {
        (provider == adyen::PRESET.name()).then(|| adyen::payments(adyen::Capture::Manual))
    }
}

const PRESETS: &[Preset] = &[
    adyen::PRESET,
    adyen_header::PRESET,
    aelix::PRESET,
    afriex::PRODUCTION,
    afriex::SANDBOX,
    anchor::PRESET,
    #[cfg(feature = "x509")]
    apple_app_store::PRESET,
    #[cfg(feature = "x509")]
    aws_sns::PRESET,
    bitbucket::PRESET,
    bitnob::PRESET,
    blindpay::PRESET,
    r#box::PRESET,
    braintree::PRESET,
    bridge::PRESET,
    btcpay::PRESET,
    buildkite::PRESET,
    cashfree::PRESET,
    chapa::PRESET,
    chargebee::PRESET,
    chargily::PRESET,
    checkout::PRESET,
    circle::PRESET,
    circleci::PRESET,
    cloudinary::PRESET,
    coinbase_commerce::PRESET,
    complycube::PRESET,
    craftgate::PRESET,
    discord::PRESET,
    dlocal::PRESET,
    dodo_payments::PRESET,
    dojah::PRESET,
    dwolla::PRESET,
    easypost::PRESET,
    elevenlabs::PRESET,
    fedapay::PRESET,
    finch::PRESET,
    fincra::PRESET,
    fintoc::PRESET,
    fireblocks::PRODUCTION,
    fireblocks::SANDBOX,
    flutterwave::PRESET,
    flutterwave_v3::PRESET,
    github::PRESET,
    gitlab::PRESET,
    gocardless::PRESET,
    google_pubsub::PRESET,
    gr4vy::PRESET,
    #[cfg(feature = "http-signatures")]
    griffin::PRESET,
    hubspot::PRESET,
    increase::PRESET,
    interswitch::PRESET,
    irembopay::PRESET,
    jira::PRESET,
    kopo_kopo::PRESET,
    korapay::PRESET,
    lemon_squeezy::PRESET,
    lightspark::PRESET,
    line::PRESET,
    linear::PRESET,
    lithic::PRESET,
    mailgun::PRESET,
    maplerad::PRESET,
    mercado_pago::PRESET,
    messagebird::PRESET,
    meta::PRESET,
    metronome::PRESET,
    midtrans::PRESET,
    modern_treasury::PRESET,
    mollie::PRESET,
    #[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
    mollie::CLASSIC,
    monnify::PRESET,
    mono::PRESET,
    mono_colombia::PRESET,
    moonpay::PRESET,
    moov::PRESET,
    mpesa::PRESET,
    mux::PRESET,
    nomba::PRESET,
    notion::PRESET,
    onfido::PRESET,
    opay::PRESET,
    openai::PRESET,
    orb::PRESET,
    paag::PRESET,
    paddle::PRESET,
    pagerduty::PRESET,
    #[cfg(feature = "http-signatures")]
    pawapay::PRODUCTION,
    #[cfg(feature = "http-signatures")]
    pawapay::SANDBOX,
    paycrest::PRESET,
    payfast::PRESET,
    paymob::PRESET,
    paymongo::PRESET,
    paynow_poland::PRESET,
    paynow_zimbabwe::PRESET,
    #[cfg(feature = "x509")]
    paypal::PRODUCTION,
    #[cfg(feature = "x509")]
    paypal::SANDBOX,
    paystack::PRESET,
    paytrail::PRESET,
    peach::PRESET,
    peach_checkout::PRESET,
    phonepe::PRESET,
    plaid::PRODUCTION,
    plaid::SANDBOX,
    polar::PRESET,
    portone::PRESET,
    pusher::PRESET,
    quickbooks::PRESET,
    quidax::PRESET,
    rapyd::PRESET,
    razorpay::PRESET,
    recurly::PRESET,
    replicate::PRESET,
    revolut::PRESET,
    sanity::PRESET,
    sendgrid::PRESET,
    shopify::PRESET,
    slack::PRESET,
    smartcar::PRESET,
    smile_id::INSECURE,
    smile_id::INSECURE_V3,
    solidgate::PRESET,
    squad::PRESET,
    square::PRESET,
    standard_webhooks::PRESET,
    stitch::PRESET,
    stripe::PRESET,
    sumsub::PRESET,
    svix::PRESET,
    telegram::PRESET,
    telnyx::PRESET,
    transfaar::PRESET,
    truelayer::PRODUCTION,
    truelayer::SANDBOX,
    twilio::PRESET,
    twitch::PRESET,
    unit::PRESET,
    veriff::PRESET,
    vonage::PRESET,
    vonage_sms::PRESET,
    wave::PRESET,
    #[cfg(feature = "x509")]
    wechat_pay::PRESET,
    wise::PRESET,
    workos::PRESET,
    worldline::PRESET,
    xendit::PRESET,
    xero::PRESET,
    yellow_card::PRESET,
    yoco::PRESET,
    zoom::PRESET,
];
