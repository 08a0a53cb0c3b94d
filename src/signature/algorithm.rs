use std::borrow::Cow;

use hmac::{KeyInit, Mac, SimpleHmac};
use sha2::Digest;

use super::KeyKind;
use crate::util::labelled_enum;

labelled_enum! {
    /// A signature algorithm.
    ///
    /// RSA keys have 2048 to 8192 bits. ECDSA uses the key's curve (P-256, P-384 or P-521) and
    /// accepts high-S signatures, which are in DER unless a standard says otherwise. A plain hash
    /// needs [`Part::secret`](super::Part::secret).
    pub enum Algorithm {
        /// HMAC with SHA-1.
        HmacSha1 = "HMAC-SHA1",
        /// HMAC with SHA-256.
        HmacSha256 = "HMAC-SHA256",
        /// HMAC with SHA-512.
        HmacSha512 = "HMAC-SHA512",
        /// RSA PKCS#1 v1.5 with SHA-256.
        RsaSha256 = "RSA-SHA256",
        /// ECDSA with SHA-256.
        EcdsaSha256 = "ECDSA-SHA256",
        /// Ed25519.
        Ed25519 = "Ed25519",
        /// HMAC with MD5.
        HmacMd5 = "HMAC-MD5",
        /// HMAC with SHA-384.
        HmacSha384 = "HMAC-SHA384",
        /// HMAC with SHA3-512.
        HmacSha3_512 = "HMAC-SHA3-512",
        /// Plain MD5.
        Md5 = "MD5",
        /// Plain SHA-1.
        Sha1 = "SHA1",
        /// Plain SHA-256.
        Sha256 = "SHA256",
        /// Plain SHA-512.
        Sha512 = "SHA512",
        /// RSA PKCS#1 v1.5 with SHA-1. Test signatures cannot be made with it.
        RsaSha1 = "RSA-SHA1",
        /// RSA PKCS#1 v1.5 with SHA-512.
        RsaSha512 = "RSA-SHA512",
        /// RSA-PSS with SHA-512 and a salt of 64 bytes.
        RsaPssSha512 = "RSA-PSS-SHA512",
        /// ECDSA with SHA-384.
        EcdsaSha384 = "ECDSA-SHA384",
        /// ECDSA with SHA-512.
        EcdsaSha512 = "ECDSA-SHA512",
        /// RSA PKCS#1 v1.5 with SHA-384.
        RsaSha384 = "RSA-SHA384",
        /// RSA-PSS with SHA-256 and a salt of 32 bytes.
        RsaPssSha256 = "RSA-PSS-SHA256",
        /// RSA-PSS with SHA-384 and a salt of 48 bytes.
        RsaPssSha384 = "RSA-PSS-SHA384",
    }
}

/// Algorithms of one family take the same keys.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Family {
    Hmac,
    PlainHash,
    Rsa,
    Ecdsa,
    Ed25519,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Hash {
    Md5,
    Sha1,
    Sha256,
    Sha384,
    Sha512,
    Sha3_512,
}

impl Algorithm {
    pub(super) const WITH_SECRET: [Self; 10] = [
        Self::HmacSha1,
        Self::HmacSha256,
        Self::HmacSha512,
        Self::HmacMd5,
        Self::HmacSha384,
        Self::HmacSha3_512,
        Self::Md5,
        Self::Sha1,
        Self::Sha256,
        Self::Sha512,
    ];

    pub(super) fn family(self) -> Family {
        self.parts().0
    }

    pub(super) fn hash(self) -> Hash {
        self.parts().1
    }

    pub(super) fn takes_secret(self) -> bool {
        matches!(self.family(), Family::Hmac | Family::PlainHash)
    }

    pub(super) fn takes(self, kind: KeyKind) -> bool {
        self.family() == kind.algorithm().family()
    }

    fn parts(self) -> (Family, Hash) {
        match self {
            Self::HmacMd5 => (Family::Hmac, Hash::Md5),
            Self::HmacSha1 => (Family::Hmac, Hash::Sha1),
            Self::HmacSha256 => (Family::Hmac, Hash::Sha256),
            Self::HmacSha384 => (Family::Hmac, Hash::Sha384),
            Self::HmacSha512 => (Family::Hmac, Hash::Sha512),
            Self::HmacSha3_512 => (Family::Hmac, Hash::Sha3_512),
            Self::Md5 => (Family::PlainHash, Hash::Md5),
            Self::Sha1 => (Family::PlainHash, Hash::Sha1),
            Self::Sha256 => (Family::PlainHash, Hash::Sha256),
            Self::Sha512 => (Family::PlainHash, Hash::Sha512),
            Self::RsaSha1 => (Family::Rsa, Hash::Sha1),
            Self::RsaSha256 | Self::RsaPssSha256 => (Family::Rsa, Hash::Sha256),
            Self::RsaSha384 | Self::RsaPssSha384 => (Family::Rsa, Hash::Sha384),
            Self::RsaSha512 | Self::RsaPssSha512 => (Family::Rsa, Hash::Sha512),
            Self::EcdsaSha256 => (Family::Ecdsa, Hash::Sha256),
            Self::EcdsaSha384 => (Family::Ecdsa, Hash::Sha384),
            Self::EcdsaSha512 => (Family::Ecdsa, Hash::Sha512),
            Self::Ed25519 => (Family::Ed25519, Hash::Sha512),
        }
    }
}

/// Evaluates `$work` with `$name` as the type of `$hash`.
macro_rules! with_type {
    ($hash:expr, $name:ident => $work:expr) => {
        with_type!($hash, $name, $work, Md5 = md5::Md5, Sha1 = sha1::Sha1, Sha256 = sha2::Sha256,
            Sha384 = sha2::Sha384, Sha512 = sha2::Sha512, Sha3_512 = sha3::Sha3_512)
    };
    ($hash:expr, $name:ident, $work:expr, $($variant:ident = $type:ty),+) => {
        match $hash { $(Hash::$variant => { type $name = $type; $work })+ }
    };
}

impl Hash {
    pub(super) fn digest(self, message: &[Cow<'_, [u8]>]) -> Vec<u8> {
        with_type!(self, H => message.iter().fold(H::new(), H::chain_update).finalize().to_vec())
    }

    pub(super) fn hmac(self, key: &[u8], message: &[Cow<'_, [u8]>]) -> Option<Vec<u8>> {
        with_type!(self, H => {
            let mac = message.iter().fold(SimpleHmac::<H>::new_from_slice(key).ok()?, Mac::chain_update);
            Some(mac.finalize().into_bytes().to_vec())
        })
    }
}
