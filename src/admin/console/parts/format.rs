//! Formats numbers and times.

use maud::{Markup, html};

use crate::domain::call::TotalsView;
pub use crate::util::text::counted;
use crate::util::text::with_commas;
use crate::util::time::Time;

pub fn count(number: f64) -> String {
    with_commas(number.round_ties_even() as i64)
}

/// Three significant digits, without trailing zeros.
pub fn decimal(number: f64) -> String {
    if number.abs() >= 100.0 || number == 0.0 {
        return count(number);
    }
    let places = (2.0 - number.abs().log10().floor()).min(9.0) as usize;
    format!("{number:.places$}").trim_end_matches('0').trim_end_matches('.').to_owned()
}

pub fn money(dollars: f64) -> String {
    if (0.1..1000.0).contains(&dollars) { format!("${dollars:.2}") } else { format!("${}", decimal(dollars)) }
}

pub fn duration(milliseconds: f64) -> String {
    let units = [(86_400_000.0, "days"), (3_600_000.0, "h"), (60_000.0, "min")]
        .into_iter()
        .find(|(size, _)| milliseconds >= 2.0 * size);
    let (size, unit) = units.unwrap_or(if milliseconds < 1000.0 { (1.0, "ms") } else { (1000.0, "s") });
    format!("{} {unit}", decimal(milliseconds / size))
}

pub fn percent(share: f64) -> String {
    format!("{}%", decimal((1000.0 * share).round() / 10.0))
}

/// A number that may be missing.
pub trait Number {
    fn to_f64(self) -> Option<f64>;
}

impl Number for f64 {
    fn to_f64(self) -> Option<f64> {
        Some(self)
    }
}

impl Number for i64 {
    fn to_f64(self) -> Option<f64> {
        Some(self as f64)
    }
}

impl Number for u32 {
    fn to_f64(self) -> Option<f64> {
        Some(self.into())
    }
}

impl<T: Number> Number for Option<T> {
    fn to_f64(self) -> Option<f64> {
        self?.to_f64()
    }
}

pub fn or_dash(number: impl Number, format: fn(f64) -> String) -> String {
    number.to_f64().map_or("–".to_owned(), format)
}

/// None if `whole` is zero.
pub fn ratio(part: impl Number, whole: i64) -> Option<f64> {
    part.to_f64().filter(|_| whole > 0).map(|part| part / whole as f64)
}

pub fn error_rate(totals: &TotalsView) -> Option<f64> {
    ratio(totals.error_count, totals.call_count)
}

pub fn mean_cost(totals: &TotalsView) -> Option<f64> {
    ratio(totals.total_cost, totals.priced_count)
}

/// In UTC. The script converts it to the reader's time zone.
pub fn time(time: Time) -> Markup {
    let text = time.to_string();
    html! { time datetime=(text) { (text.get(..19).unwrap_or(&text).replace('T', " ")) " UTC" } }
}

pub fn cell(number: impl Number, format: fn(f64) -> String) -> Markup {
    html! { td.number { (or_dash(number, format)) } }
}

pub fn tile(name: &str, value: String, detail: Markup) -> Markup {
    html! { div.tile { dt { (name) } dd { b { (value) } span.muted { (detail) } } } }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_the_significant_digits() {
        let shown = [
            count(1_234_567.0),
            decimal(10.0),
            decimal(-0.25),
            money(0.000_123_4),
            money(12.0),
            money(0.0),
            duration(1234.0),
            percent(0.104_44),
        ];
        assert_eq!(shown, ["1,234,567", "10", "-0.25", "$0.000123", "$12.00", "$0", "1.23 s", "10.4%"]);
    }
}
