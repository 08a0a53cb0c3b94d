//! Interswitch's table of payment response codes.

use crate::providers::Meaning;
use crate::providers::shared::words::words;

words! {
    /// The result of a payment attempt. Act on its [`meaning`](Self::meaning): most codes are
    /// `Other`.
    pub enum ResponseCode {
        Approved = "00",
        ApprovedVip = "11",
        ApprovedInPart = "10",
        Pending = "09",
        Cancelled = "Z6",
        UnknownTransaction = "Z25",
        GeneralError = "Z1",
        BadMerchantCode = "20031",
    }
}

/// The further codes that the table lists as declined. The `O` in `XGO` is a letter.
const DECLINED: &str = "\
    01 02 03 04 05 06 07 08 12 13 14 15 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32 33 34 36 38 39 40 41 42 43 44 \
    45 46 47 48 51 52 53 54 55 56 57 58 59 60 61 62 63 64 65 66 67 68 75 76 77 78 79 81 82 83 86 88 89 90 91 92 93 94 \
    95 96 97 98 99 A0 A4 A8 A9 E21 E42 E53 E60 F4 F5 G3 G4 H4 S3 SK X03 X04 X05 XGO XG1 XS1 XX Z2 Z3 Z4 Z5 Z7 Z8 Z162";

impl ResponseCode {
    /// What the code means for the money, by Interswitch's table.
    ///
    /// Only a code that the table lists as declined is a failure; `Z1` is the ordinary one. `S0`, a
    /// time-out, is in flight. These are `NeedsAttention`: a code for which the table gives no
    /// status, such as `16`, `Z0`, `T0` or `10500`; a code that it does not list; and `Z25`, which
    /// says that the transaction is unknown.
    pub fn meaning(&self) -> Meaning {
        let is_among = |codes: &str| {
            codes
                .split(' ')
                .any(|code| code.eq_ignore_ascii_case(self.as_str()))
        };
        match self {
            Self::Approved | Self::ApprovedVip => Meaning::Settled,
            Self::ApprovedInPart => Meaning::PartlySettled,
            Self::Pending => Meaning::InFlight,
            Self::Cancelled => Meaning::Cancelled,
            Self::GeneralError => Meaning::Failed,
            Self::Other(_) if is_among("S0") => Meaning::InFlight,
            Self::Other(_) if is_among(DECLINED) => Meaning::Failed,
            Self::UnknownTransaction | Self::BadMerchantCode | Self::Other(_) => {
                Meaning::NeedsAttention
            }
        }
    }
}
