//! Why the generated keys cannot be loaded or changed.

use crate::auth::refusal::{Reason, Refusal};
use crate::store::StoreError;
use crate::token::KeyError;

#[derive(Clone, Debug, thiserror::Error)]
pub enum GeneratedKeysError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error(
        "signing.master_secret does not open the stored signing keys (they were encrypted with another secret); \
         use the value that the other nodes have, or set the old value as signing.previous_master_secret"
    )]
    WrongMasterSecret,
}

impl From<GeneratedKeysError> for Refusal {
    fn from(error: GeneratedKeysError) -> Self {
        match error {
            GeneratedKeysError::Store(error) => error.into(),
            GeneratedKeysError::Key(error) => error.into(),
            GeneratedKeysError::WrongMasterSecret => {
                Reason::StoreUnavailable.because("the signing keys cannot be decrypted")
            }
        }
    }
}
