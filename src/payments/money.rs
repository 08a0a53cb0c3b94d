//! An exact amount in an ISO 4217 currency.

use std::fmt;
use std::str::FromStr;

use rust_decimal::Decimal;
use serde::de::{Error, Unexpected};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A currency of ISO 4217. It is serialised as its three letters.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Currency {
    code: &'static str,
    exponent: u32,
}

impl Currency {
    /// The currency with these three letters, in either case.
    ///
    /// `None` if ISO 4217 does not list it, as with `USDT`, or gives it no minor unit, as with
    /// gold.
    pub fn from_code(code: &str) -> Option<Self> {
        Self::listed(iso_currency::Currency::from_code(
            &code.to_ascii_uppercase(),
        )?)
    }

    /// The currency with this ISO number, such as 566 for `NGN`.
    pub(crate) fn from_number(number: u16) -> Option<Self> {
        Self::listed(iso_currency::Currency::from_numeric(number)?)
    }

    fn listed(currency: iso_currency::Currency) -> Option<Self> {
        Some(Self {
            code: currency.code(),
            exponent: currency.exponent()?.into(),
        })
    }

    /// The three letters, in upper case.
    pub fn code(self) -> &'static str {
        self.code
    }

    /// The number of decimals in its minor unit, by ISO 4217: 2 for `NGN`, 0 for `XOF`, 3 for
    /// `KWD`.
    pub fn exponent(self) -> u32 {
        self.exponent
    }
}

impl fmt::Display for Currency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.code)
    }
}

impl fmt::Debug for Currency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.code)
    }
}

impl Serialize for Currency {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.code)
    }
}

impl<'de> Deserialize<'de> for Currency {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_code(&String::deserialize(deserializer)?).ok_or_else(|| {
            D::Error::invalid_value(Unexpected::Other("this"), &"a currency of ISO 4217")
        })
    }
}

/// An exact amount in major units, with its currency. The amount is serialised as a string.
///
/// ```
/// use tower_webhook::payments::{Currency, Money};
///
/// let price: Money = "2500.5 NGN".parse()?;
/// assert_eq!(price, Money::from_minor_units(250_050, Currency::from_code("NGN").unwrap()));
/// assert_eq!(price.to_string(), "2500.50 NGN");
/// assert_eq!(price.minor_units(), Some(250_050));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(
    feature = "json-api",
    derive(schemars::JsonSchema),
    schemars(description = "An exact amount in major units.")
)]
pub struct Money {
    amount: Amount,
    currency: Currency,
}

/// A decimal that is always serialised as a string. Another crate's feature could make a `Decimal`
/// a float.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Amount(pub(crate) Decimal);

impl Serialize for Amount {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Decimal::from_str_exact(&String::deserialize(deserializer)?)
            .map(Self)
            .map_err(|_| D::Error::invalid_value(Unexpected::Other("this"), &"a decimal number"))
    }
}

#[cfg(feature = "json-api")]
crate::util::schema!(Amount => { "type": "string", "description": "A decimal number, in major units." });
#[cfg(feature = "json-api")]
crate::util::schema!(Currency => { "type": "string", "description": "A code of ISO 4217." });

impl Money {
    /// An amount in major units, such as naira. It is never rounded.
    pub fn new(amount: Decimal, currency: Currency) -> Self {
        let mut amount = amount.normalize();
        amount.rescale(amount.scale().max(currency.exponent));
        Self {
            amount: Amount(amount),
            currency,
        }
    }

    /// An amount in ISO 4217's minor units, such as kobo or cents.
    pub fn from_minor_units(units: i64, currency: Currency) -> Self {
        Self::new(Decimal::new(units, currency.exponent), currency)
    }

    /// Pairs an amount in major units with a currency code such as `NGN`.
    pub(crate) fn from_major(amount: Decimal, code: &str) -> Option<Self> {
        Some(Self::new(amount, Currency::from_code(code)?))
    }

    /// Converts an amount in the provider's minor unit, which has `decimals` decimal places
    /// whatever ISO 4217 says.
    pub(crate) fn from_units(units: i64, decimals: u32, currency: Currency) -> Option<Self> {
        Some(Self::new(Decimal::try_new(units, decimals).ok()?, currency))
    }

    /// The amount in major units. After a currency conversion it can have more decimals than the
    /// currency.
    pub fn amount(self) -> Decimal {
        self.amount.0
    }

    /// The currency.
    pub fn currency(self) -> Currency {
        self.currency
    }

    /// The amount in ISO 4217's minor units, such as kobo. `None` if that is not a whole number, or
    /// is too large.
    pub fn minor_units(self) -> Option<i64> {
        let amount = self.amount().normalize();
        let factor = 10_i128.checked_pow(self.currency.exponent.checked_sub(amount.scale())?)?;
        amount.mantissa().checked_mul(factor)?.try_into().ok()
    }
}

impl fmt::Display for Money {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.amount(), self.currency)
    }
}

/// Reads what `Display` writes: an amount in major units, a space and a currency.
impl FromStr for Money {
    type Err = ParseMoneyError;

    fn from_str(text: &str) -> Result<Self, ParseMoneyError> {
        let (amount, code) = text
            .trim()
            .split_once(char::is_whitespace)
            .ok_or(ParseMoneyError(()))?;
        let amount = Decimal::from_str_exact(amount).map_err(|_| ParseMoneyError(()))?;
        Self::from_major(amount, code.trim_start()).ok_or(ParseMoneyError(()))
    }
}

/// A text is not an amount with its currency.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ParseMoneyError(());

impl fmt::Display for ParseMoneyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("expected an amount with no thousands separator and a currency of ISO 4217, such as `2500.50 NGN`")
    }
}

impl std::error::Error for ParseMoneyError {}
