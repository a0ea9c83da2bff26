//! Gateway keys, their roles and limits, and the caller that a key identifies.

mod caller;
mod keyring;
mod limits;
mod person;
mod role;

pub use caller::Caller;
pub use keyring::{KEY_PREFIX, Key, Keyring, SECRET_DIGITS, new_secret};
pub use limits::KeyLimits;
pub use person::{Grant, Person};
pub use role::{Permission, Role};
