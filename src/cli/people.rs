//! `promptgate people` and `promptgate erase`.

use http::Method;
use serde_json::json;

use super::client::{ApiClient, ConnectionArgs, UrlPath, Yes};
use super::failure::Failure;
use super::output::{Column, Output, plain, time};
use crate::admin::api::views::{Erased, NewErasure, PersonView};
use crate::util::text::quoted;

const COLUMNS: &[Column<PersonView>] = &[
    ("ID", |row| plain(&row.id)),
    ("NAME", |row| plain(&row.name)),
    ("ROLES", |row| plain(&row.describe_roles())),
    ("KEYS", |row| plain(&row.key_ids.len())),
    ("LAST SIGN-IN", |row| time(row.signed_in_at)),
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the people who have signed in with single sign-on
    List,
    /// End all of a person's console sessions. The keys that they made keep working
    SignOut {
        /// A name or ID
        person: String,
    },
}

pub fn run(command: Command, client: &ApiClient) -> anyhow::Result<()> {
    let (out, mut people) = (client.out, client.list::<PersonView>(UrlPath::to(&["people"]), None)?);
    let Command::SignOut { person } = command else {
        return out.list(&people, COLUMNS, "Nobody has signed in with single sign-on.");
    };
    people.retain(|known| known.id.to_string() == person || known.name.eq_ignore_ascii_case(&person));
    if people.is_empty() {
        let message = format!("There is no person {}. `promptgate people list` lists them.", quoted(&person));
        return Err(Failure::not_found("person_not_found", message).into());
    }
    let ids = Vec::from_iter(people.iter().map(|person| person.id.to_string()));
    ids.iter()
        .try_for_each(|id| client.execute(Method::DELETE, UrlPath::to(&["people", id, "sessions"]), &()))?;
    out.show(&json!({"ids": ids, "signed_out": true}), || {
        format!("Ended the sessions of {}.", people[0].name)
    })
}

#[derive(clap::Args)]
pub struct Erase {
    /// Exactly as the calls show it
    user: String,
    #[command(flatten)]
    yes: Yes,
    #[command(flatten)]
    connection: ConnectionArgs,
}

impl Erase {
    pub fn run(self, out: Output) -> anyhow::Result<()> {
        let client = ApiClient::open(self.connection, out)?;
        out.confirm(
            self.yes.yes,
            &format!(
                "The name, requests and replies of {} will be erased. It cannot be undone.",
                quoted(&self.user)
            ),
        )?;
        let erased =
            client.post_slow::<Erased>(UrlPath::to(&["erasures"]), &NewErasure { user: self.user })?;
        out.show(&erased, || erased.describe())
    }
}
