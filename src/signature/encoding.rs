use base64::Engine;
use base64::engine::DecodePaddingMode;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig};

use crate::util::labelled_enum;

labelled_enum! {
    /// How a signature is written.
    pub enum Encoding {
        /// Hexadecimal, in either case.
        Hex = "hex",
        /// Standard base64, with or without padding.
        Base64 = "base64",
        /// As `Hex`, but test signatures are written in upper case.
        UpperHex = "upper-case hex",
        /// Base64 with `-` and `_`, with or without padding.
        Base64Url = "base64url",
        /// Standard base64 of the hexadecimal text.
        Base64OfHex = "base64 of hex",
    }
}

const ANY_PADDING: GeneralPurposeConfig =
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
pub(super) const BASE64: GeneralPurpose =
    GeneralPurpose::new(&base64::alphabet::STANDARD, ANY_PADDING);
pub(super) const BASE64_URL: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::URL_SAFE,
    ANY_PADDING.with_encode_padding(false),
);

/// A decoded signature. Any HMAC fits without an allocation.
pub(super) type Signature = smallvec::SmallVec<[u8; 72]>;

impl Encoding {
    #[inline]
    pub(super) fn decode(self, text: &[u8]) -> Option<Signature> {
        let room = match self {
            Self::Hex | Self::UpperHex => text.len() / 2,
            Self::Base64 | Self::Base64Url => base64::decoded_len_estimate(text.len()),
            Self::Base64OfHex => return base64_of_hex(text),
        };
        let mut bytes = if room <= 72 {
            Signature::from_buf([0; 72])
        } else {
            vec![0; room].into()
        };
        let length = match self {
            Self::Base64 => BASE64.decode_slice(text, &mut bytes).ok()?,
            Self::Base64Url => BASE64_URL.decode_slice(text, &mut bytes).ok()?,
            // The decoder would skip a `0x`, which no sender writes.
            _ if text.starts_with(b"0x") || text.starts_with(b"0X") => return None,
            _ => const_hex::decode_to_slice(text, &mut bytes[..room])
                .ok()
                .map(|()| room)?,
        };
        bytes.truncate(length);
        Some(bytes)
    }

    #[cfg(feature = "testing")]
    pub(super) fn encode(self, bytes: &[u8]) -> String {
        match self {
            Self::Hex => const_hex::encode(bytes),
            Self::UpperHex => const_hex::encode_upper(bytes),
            Self::Base64 => BASE64.encode(bytes),
            Self::Base64Url => BASE64_URL.encode(bytes),
            Self::Base64OfHex => BASE64.encode(const_hex::encode(bytes)),
        }
    }
}

#[inline(never)]
fn base64_of_hex(text: &[u8]) -> Option<Signature> {
    Encoding::Hex.decode(&Encoding::Base64.decode(text)?)
}
