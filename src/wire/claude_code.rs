//! Claude Code puts its session's ID in `metadata.user_id`, beside its user's.

use super::json::{Raw, Reader};

/// None if `id` is not in one of Claude Code's two forms.
pub fn user_and_session(id: &str) -> Option<(String, String)> {
    if id.starts_with("user_") && id.contains("_account_") {
        return id.rsplit_once("_session_").map(|(user, session)| (user.to_owned(), session.to_owned()));
    }
    let object = Reader::document(id).ok()?;
    let text =
        |name| object.get(name).and_then(Raw::as_str).filter(|text| !text.is_empty()).map(String::from);
    text("account_uuid").or_else(|| text("device_id")).zip(text("session_id"))
}
