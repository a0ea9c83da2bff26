//! Totals by user, for each day and each week. A period's row with an empty name is minus the sum of its others, so
//! adding the period's usage to it gives the calls with no user.

use foldhash::HashMap;

use super::db::{Columns, DbTransaction, Sql, args, padded};
use crate::domain::call::{Source, Totals, UserKey};
use crate::util::time::{DAY_MS, Time};

/// The tables, and the milliseconds that a row of each covers.
pub(super) const USER_TABLES: [(&str, i64); 2] =
    [("weekly_user_rollups", 7 * DAY_MS), ("user_rollups", DAY_MS)];

pub(super) async fn add(
    transaction: &mut DbTransaction,
    days: &HashMap<UserKey<'_>, Totals>,
) -> sqlx::Result<()> {
    for (table, size) in USER_TABLES {
        let mut periods = HashMap::<_, Totals>::default();
        for (key, totals) in days {
            let key = UserKey { day: key.day.floor(size), ..*key };
            periods.entry(key).or_default().add(*totals);
            periods.entry(UserKey { user: "", ..key }).or_default().add(totals.times(-1));
        }
        // In the index's order, so that each page is read once.
        let mut periods = Vec::from_iter(periods);
        periods.sort_unstable_by_key(|(key, _)| (key.project, key.day, key.user));
        let row = |(key, totals): (UserKey<'_>, Totals)| {
            [args![key.source, key.project, key.day, key.user], totals.values()].concat()
        };
        let rows = periods.into_iter().map(row).collect();
        transaction.add(table, &["source", "project", "hour", "end_user"], Totals::NAMES, rows).await?;
    }
    Ok(())
}

/// Removes the rows of `user_rollups` that `select` gives from both tables. Returns whether there were any.
pub(super) async fn remove(transaction: &mut DbTransaction, select: Sql) -> sqlx::Result<bool> {
    let mut rows = Vec::<(Source, String, Time, String, Totals)>::new();
    for mut row in transaction.fetch(select).await? {
        rows.push((
            row.take("source")?,
            row.take("project")?,
            row.take("hour")?,
            row.take("end_user")?,
            row.read()?,
        ));
    }
    let (mut changes, mut users) = (HashMap::default(), HashMap::<_, Vec<&str>>::default());
    for (source, project, day, user, totals) in &rows {
        let key = UserKey { source: *source, project, day: *day, user };
        changes.insert(key, totals.times(-1));
        users.entry(UserKey { user: "", ..key }).or_default().push(user);
    }
    add(transaction, &changes).await?;
    for (key, users) in users {
        for (table, size) in USER_TABLES {
            let sql = format!(
                "DELETE FROM {table} WHERE source = $1 AND project = $2 AND hour = $3 AND call_count = 0 AND end_user"
            );
            let sql = Sql::new(sql, args![key.source, key.project, key.day.floor(size)]);
            transaction.execute(sql.in_list(padded(&users))).await?;
        }
    }
    Ok(!rows.is_empty())
}
