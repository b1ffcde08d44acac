//! The numbers of a public key, and the algorithms that fit them.

use aws_lc_rs::rsa;

use crate::config::Algorithm;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PublicKey {
    /// Big-endian, with no leading zero.
    Rsa {
        n: Vec<u8>,
        e: Vec<u8>,
    },
    /// An uncompressed point; its length tells the curve.
    Ec(Vec<u8>),
    Ed25519(Vec<u8>),
}

impl PublicKey {
    pub(super) fn from_pkcs1(der: &[u8]) -> Option<Self> {
        let key = rsa::PublicKey::from_der(der).ok()?;
        Some(Self::Rsa {
            n: key.modulus().big_endian_without_leading_zero().to_vec(),
            e: key.exponent().big_endian_without_leading_zero().to_vec(),
        })
    }

    /// The algorithm that a key is pinned to when nothing names one.
    pub fn usual_algorithm(&self) -> Algorithm {
        match self {
            Self::Rsa { .. } => Algorithm::RS256,
            Self::Ec(point) if point.len() == 133 => Algorithm::ES512,
            Self::Ec(point) if point.len() == 97 => Algorithm::ES384,
            Self::Ec(_) => Algorithm::ES256,
            Self::Ed25519(_) => Algorithm::EdDSA,
        }
    }

    pub fn fits(&self, algorithm: Algorithm) -> bool {
        use Algorithm::{PS256, PS384, PS512, RS256, RS384, RS512};
        match self {
            Self::Rsa { .. } => matches!(algorithm, RS256 | RS384 | RS512 | PS256 | PS384 | PS512),
            _ => algorithm == self.usual_algorithm(),
        }
    }

    /// Those of `allowed` that fit, or the usual one when the operator lists none.
    pub fn algorithms(&self, allowed: &[Algorithm]) -> Vec<Algorithm> {
        if allowed.is_empty() {
            return vec![self.usual_algorithm()];
        }
        allowed.iter().copied().filter(|algorithm| self.fits(*algorithm)).collect()
    }
}
