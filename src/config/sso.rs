//! `[sso]`: the OpenID Connect issuer, and the rules that give people their roles.

use anyhow::{Context, bail, ensure};
use serde::Deserialize;

use super::env_value;
use super::values::{BaseUrl, EnvName};
use crate::domain::key::{Grant, Role};
use crate::domain::prompt::Project;
use crate::util::glob::Glob;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SsoSettings {
    /// Exactly as in the provider's discovery document, including a last slash if it has one. It needs `https`, except
    /// on loopback.
    pub issuer: String,
    /// The application's ID at the identity provider.
    pub client_id: String,
    /// The variable that holds the application's secret. Leave it out for a public client.
    client_secret_env: Option<EnvName>,
    /// It may be a path, such as Keycloak's `realm_access.roles`. [default: `groups`]
    groups_claim: Option<String>,
    /// The gateway always adds `openid`. [default: `email`, `profile`, and `groups` if the provider offers it]
    scopes: Option<Vec<String>>,
    /// How long a sign-in lasts. [default: 12]
    session_hours: Option<f64>,
    /// Each rule gives a [role](../guides/sso.md#roles) to a `group` or an `email`.
    #[serde(default)]
    pub roles: Vec<RoleRule>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RoleRule {
    /// A glob for the person's groups.
    group: Option<Glob>,
    /// A glob for the person's verified address.
    email: Option<Glob>,
    /// `viewer`, `editor` or `admin`.
    role: Role,
    /// The project in which the role holds. [default: Every project]
    project: Option<Project>,
}

impl SsoSettings {
    pub(super) fn check(&self) -> anyhow::Result<()> {
        let issuer = BaseUrl::try_from(self.issuer.clone()).context("sso.issuer")?;
        ensure!(issuer.is_https() || issuer.is_loopback(), "sso.issuer must start with https://");
        ensure!(!self.client_id.trim().is_empty(), "sso.client_id is empty");
        ensure!(
            self.session_hours.is_none_or(|hours| hours > 0.0 && hours <= 720.0),
            "sso.session_hours must be above 0, and at most 720"
        );
        ensure!(!self.roles.is_empty(), "[sso] needs at least one [[sso.roles]], or nobody could sign in");
        for (index, rule) in self.roles.iter().enumerate() {
            rule.check().with_context(|| format!("[[sso.roles]] number {}", index + 1))?;
        }
        Ok(())
    }

    pub fn client_secret(&self) -> anyhow::Result<Option<String>> {
        let read = |EnvName(name): &EnvName| {
            env_value(name)
                .with_context(|| format!("sso.client_secret_env names {name}, which is empty or not set"))
        };
        self.client_secret_env.as_ref().map(read).transpose()
    }

    pub fn groups_claim(&self) -> &str {
        self.groups_claim.as_deref().unwrap_or("groups")
    }

    /// Some issuers send groups only under a scope of that name, and others refuse a scope that they do not know.
    pub fn scopes(&self, offered: &[&str]) -> Vec<String> {
        let groups = Some("groups").filter(|scope| offered.contains(scope) && self.uses_groups());
        let usual = || ["email", "profile"].into_iter().chain(groups).map(str::to_owned).collect();
        self.scopes.clone().unwrap_or_else(usual)
    }

    pub fn uses_groups(&self) -> bool {
        self.roles.iter().any(|rule| rule.group.is_some())
    }

    pub fn session_ms(&self) -> i64 {
        (self.session_hours.unwrap_or(12.0) * 3.6e6) as i64
    }

    pub fn grants(&self, groups: &[String], verified_email: Option<&str>) -> Vec<Grant> {
        let email = verified_email.map(str::to_ascii_lowercase);
        let applies = |rule: &&RoleRule| match (&rule.group, &rule.email) {
            (Some(glob), _) => groups.iter().any(|group| glob.matches(group)),
            (_, glob) => glob
                .as_ref()
                .zip(email.as_ref())
                .is_some_and(|(glob, email)| Glob::new(&glob.as_str().to_ascii_lowercase()).matches(email)),
        };
        let mut grants = Vec::new();
        for RoleRule { role, project, .. } in self.roles.iter().filter(applies) {
            let grant = Grant { role: *role, project: project.clone() };
            grants.extend((!grants.contains(&grant)).then_some(grant));
        }
        grants
    }
}

impl RoleRule {
    fn check(&self) -> anyhow::Result<()> {
        match self {
            _ if self.group.is_some() == self.email.is_some() => bail!("give either `group` or `email`"),
            Self { role: Role::App, .. } => bail!("a person's role is viewer, editor or admin"),
            Self { role: Role::Admin, project: Some(_), .. } => {
                bail!("an admin can make any key, and so cannot be limited to a project; use the role editor")
            }
            _ => Ok(()),
        }
    }
}
