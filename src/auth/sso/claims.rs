//! What an issuer says about a person.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::Value;

use crate::util::json::items;

/// `name` is what history and the audit log show.
const MAX_NAME_CHARS: usize = 100;

pub struct Claims(pub Value);

impl Claims {
    /// The token must have been verified.
    pub fn in_token(token: &str) -> Self {
        let payload = token.split('.').nth(1).and_then(|part| BASE64_URL_SAFE_NO_PAD.decode(part).ok());
        Self(payload.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default())
    }

    /// The token's own claims win. An address and its verification must come from one source.
    pub fn add_user_info(&mut self, info: Value) {
        let (Value::Object(claims), Value::Object(mut info)) = (&mut self.0, info) else { return };
        if info.get("sub") != claims.get("sub") {
            return;
        }
        match claims.get("email") {
            None => _ = claims.remove("email_verified"),
            email if email != info.get("email") => _ = info.remove("email_verified"),
            _ => {}
        }
        info.into_iter().for_each(|(name, value)| _ = claims.entry(name).or_insert(value));
    }

    pub fn email(&self) -> Option<&str> {
        self.0["email"].as_str()
    }

    /// None if the issuer does not say. Amazon Cognito writes it as a string.
    pub fn is_email_verified(&self) -> Option<bool> {
        self.0.get("email_verified").map(|claim| *claim == true || *claim == "true")
    }

    /// `claim` may be a path such as `realm_access.roles`. None if there is no such claim.
    pub fn groups(&self, claim: &str) -> Option<Vec<String>> {
        let nested = || claim.split('.').try_fold(&self.0, |value, name| value.get(name));
        let value = self.0.get(claim).or_else(nested)?;
        Some(items(value).iter().chain([value]).filter_map(Value::as_str).map(str::to_owned).collect())
    }

    /// People can often choose their own user name, so it never stands alone.
    pub fn name(&self) -> String {
        let subject = self.0["sub"].as_str().unwrap_or_default();
        let chosen = self.email().or(self.0["preferred_username"].as_str()).or(self.0["name"].as_str());
        let clean =
            |text: &str, limit| String::from_iter(text.chars().filter(|c| !c.is_control()).take(limit));
        match chosen {
            Some(email)
                if self.email().is_some()
                    && email.contains('@')
                    && self.is_email_verified() != Some(false) =>
            {
                clean(email, MAX_NAME_CHARS)
            }
            Some(name) => {
                format!("{} ({})", clean(name, MAX_NAME_CHARS / 2), clean(subject, MAX_NAME_CHARS / 2 - 3))
            }
            None => clean(subject, MAX_NAME_CHARS),
        }
    }
}
