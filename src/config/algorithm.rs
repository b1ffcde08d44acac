//! The signature algorithms, by their names in RFC 7518.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub enum Algorithm {
    HS256,
    HS384,
    HS512,
    RS256,
    RS384,
    RS512,
    PS256,
    PS384,
    PS512,
    ES256,
    ES384,
    ES512,
    #[serde(alias = "Ed25519")]
    EdDSA,
}

impl Algorithm {
    pub fn named(name: &str) -> Option<Self> {
        let by_jose_name = Self::deserialize(serde::de::value::StrDeserializer::<serde::de::value::Error>::new(name));
        by_jose_name.ok().or_else(|| Self::by_xml_name(name))
    }

    /// .NET writes the names of RFC 6931 into a token's `alg`.
    fn by_xml_name(uri: &str) -> Option<Self> {
        Some(match uri.strip_prefix("http://www.w3.org/")? {
            "2001/04/xmldsig-more#hmac-sha256" => Self::HS256,
            "2001/04/xmldsig-more#hmac-sha384" => Self::HS384,
            "2001/04/xmldsig-more#hmac-sha512" => Self::HS512,
            "2001/04/xmldsig-more#rsa-sha256" => Self::RS256,
            "2001/04/xmldsig-more#rsa-sha384" => Self::RS384,
            "2001/04/xmldsig-more#rsa-sha512" => Self::RS512,
            "2007/05/xmldsig-more#sha256-rsa-MGF1" => Self::PS256,
            "2007/05/xmldsig-more#sha384-rsa-MGF1" => Self::PS384,
            "2007/05/xmldsig-more#sha512-rsa-MGF1" => Self::PS512,
            "2001/04/xmldsig-more#ecdsa-sha256" => Self::ES256,
            "2001/04/xmldsig-more#ecdsa-sha384" => Self::ES384,
            "2001/04/xmldsig-more#ecdsa-sha512" => Self::ES512,
            _ => return None,
        })
    }

    /// `None` for ES512, which that crate lacks.
    pub fn in_jsonwebtoken(self) -> Option<jsonwebtoken::Algorithm> {
        use jsonwebtoken::Algorithm as Theirs;
        Some(match self {
            Self::HS256 => Theirs::HS256,
            Self::HS384 => Theirs::HS384,
            Self::HS512 => Theirs::HS512,
            Self::RS256 => Theirs::RS256,
            Self::RS384 => Theirs::RS384,
            Self::RS512 => Theirs::RS512,
            Self::PS256 => Theirs::PS256,
            Self::PS384 => Theirs::PS384,
            Self::PS512 => Theirs::PS512,
            Self::ES256 => Theirs::ES256,
            Self::ES384 => Theirs::ES384,
            Self::EdDSA => Theirs::EdDSA,
            Self::ES512 => return None,
        })
    }

    pub fn is_hmac(self) -> bool {
        matches!(self, Self::HS256 | Self::HS384 | Self::HS512)
    }
}
