//! The fields in which providers' bodies hold something that charges a customer, or acts in
//! someone's name.

use super::preset::Preset;

/// By the provider's name, which its presets for other environments begin with.
const CREDENTIALS: &[(&str, &[&str])] = &[
    (
        "adyen",
        &["recurringDetailReference", "storedPaymentMethodId"],
    ),
    ("aws-sns", &["Token"]),
    ("flutterwave", &["token", "embedtoken"]),
    ("interswitch", &["token"]),
    ("midtrans", &["saved_token_id"]),
    ("monnify", &["cardToken"]),
    ("nomba", &["tokenKey"]),
    ("notion", &["verification_token"]),
    ("payfast", &["token"]),
    ("paymob", &["token"]),
    ("paystack", &["authorization_code", "email_token"]),
    ("razorpay", &["token_id"]),
    ("slack", &["token", "response_url"]),
    // A signature that covers no part of the body vouches for any other.
    ("smile-id", &["signature"]),
    ("squad", &["token_id"]),
    ("stripe", &["client_secret"]),
    ("xendit", &["payment_token_id"]),
    ("yellow-card", &["apiKey"]),
];

impl Preset {
    /// The names of the fields in which this provider's bodies can hold a credential, such as a
    /// token that charges a card again. The console masks them; keep them out of your own logs.
    ///
    /// ```
    /// use tower_webhook::providers::paystack;
    ///
    /// assert!(paystack::PRESET.credentials().contains(&"authorization_code"));
    /// ```
    pub fn credentials(&self) -> &'static [&'static str] {
        let is_its = |name| {
            self.name()
                .strip_prefix(name)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
        };
        CREDENTIALS
            .iter()
            .find(|(name, _)| is_its(*name))
            .map_or(&[], |(_, fields)| fields)
    }
}

#[test]
fn each_name_is_a_presets() {
    for (name, fields) in CREDENTIALS {
        let preset = Preset::all()
            .iter()
            .find(|preset| preset.name().starts_with(name));
        assert_eq!(preset.map(Preset::credentials), Some(*fields), "{name}");
    }
}
