//! Lines and bars over time, as SVG. It has no size of its own, and its words are HTML, so it fits any width.

use std::collections::BTreeMap;

use maud::{Markup, html};

use super::tabs;
use crate::admin::api::views::{CallMetrics, Point, Series};
use crate::admin::console::request::ConsoleRequest;
use crate::net::url_path::UrlPath;
use crate::util::error::Result;
use crate::util::time::{DAY_MS, HOUR_MS, Time};

/// The stylesheet has this many colours.
pub const MAX_LINES: usize = 6;
const PERIODS: [(&str, &str); 4] = [("hour", "Hour"), ("day", "Day"), ("week", "Week"), ("month", "Month")];

/// A series from the API.
pub struct Timeline {
    pub series: Series,
    period: &'static str,
    /// Label moves.
    pub marks: Vec<(Time, String)>,
}

pub struct Line<'a> {
    pub name: String,
    pub version: Option<u32>,
    pub value: &'a dyn Fn(&CallMetrics) -> Option<f64>,
}

pub struct TimeAxis {
    pub from: Time,
    pub to: Time,
    pub step_ms: i64,
}

pub struct Plot {
    pub name: String,
    /// By the start of each step.
    pub values: BTreeMap<Time, f64>,
}

/// Whether a step with no calls is a zero or a gap.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Sum,
    Level,
}

impl Timeline {
    /// Uses the period in the query, or else the shortest period that contains all of the month's calls.
    pub async fn read(request: &ConsoleRequest<'_>, route: UrlPath) -> Result<Self> {
        let read = async |period: &'static str| {
            let series = request.get(route.clone().with("period", Some(period))).await?;
            Result::<_>::Ok(Self { series, period, marks: Vec::new() })
        };
        if let Some((period, _)) = PERIODS.iter().find(|(period, _)| *period == request.query.get("period")) {
            return read(period).await;
        }
        let mut timeline = read("month").await?;
        for (period, length) in [("week", 6 * DAY_MS), ("day", DAY_MS), ("hour", HOUR_MS)] {
            let is_within = |point: &Point| point.time.0 >= Time::now().0 - 2 * length;
            if !timeline.series.points.iter().all(is_within) {
                break;
            }
            let shorter = read(period).await?;
            let calls = |timeline: &Self| timeline.series.totals.totals.call_count;
            if calls(&shorter) < calls(&timeline) {
                break;
            }
            timeline = shorter;
        }
        Ok(timeline)
    }

    pub fn periods(&self, request: &ConsoleRequest<'_>) -> Markup {
        html! { div.segments { (tabs("Period", PERIODS.map(|(period, name)| (name, request.current_url(&[("period", period)]), period == self.period)))) } }
    }

    pub fn axis(&self) -> TimeAxis {
        TimeAxis { from: self.series.from, to: self.series.to, step_ms: self.series.step_seconds * 1000 }
    }

    pub fn chart(&self, title: &str, kind: Kind, format: fn(f64) -> String, lines: &[Line<'_>]) -> Markup {
        let plot = |line: &Line<'_>| {
            let points = self.series.points.iter().filter(|point| point.version == line.version);
            Plot {
                name: line.name.clone(),
                values: points
                    .filter_map(|point| Some((point.time, (line.value)(&point.metrics)?)))
                    .collect(),
            }
        };
        self.axis().lines(title, kind, format, &Vec::from_iter(lines.iter().map(plot)), &self.marks)
    }

    pub fn caveat(&self) -> Markup {
        html! { @if self.series.truncated { p.muted { "These are the newest 5,000 calls of the hour. Choose a longer period to count them all." } } }
    }
}

impl TimeAxis {
    /// As in "per 5 seconds" or "per day".
    pub fn per_step(&self) -> String {
        match self.step_ms {
            DAY_MS => "per day".to_owned(),
            HOUR_MS => "per hour".to_owned(),
            60_000 => "per minute".to_owned(),
            step => format!("per {} seconds", step / 1000),
        }
    }

    /// A sum's last step is not over, and would make its line plunge. So it is a pale dot, apart from the line.
    fn lines(
        &self,
        title: &str,
        kind: Kind,
        format: fn(f64) -> String,
        plots: &[Plot],
        marks: &[(Time, String)],
    ) -> Markup {
        let values = |plot: &Plot| -> Vec<(Time, f64)> {
            let at = |time: Time| plot.values.get(&time).copied().or((kind == Kind::Sum).then_some(0.0));
            self.steps().filter_map(|time| Some((time, at(time)?))).collect()
        };
        let values: Vec<_> = plots.iter().map(values).collect();
        let scale = Scale::of(values.iter().flatten().map(|(_, value)| *value), format);
        let marks: Vec<_> = marks.iter().filter(|(time, _)| (self.from..self.to).contains(time)).collect();
        let is_partial = |time: Time| kind == Kind::Sum && self.is_last(time);
        let keys = html! {
            @if !marks.is_empty() { span.key.move { "label move" } }
            @if values.iter().flatten().any(|(time, value)| is_partial(*time) && *value != 0.0) { span.key.partial { "so far" } }
        };
        let shapes = html! {
            @for (index, (plot, values)) in plots.iter().zip(&values).enumerate().rev() {
                g class={ "line-" (index) } {
                    polyline points={ @for (time, value) in values.iter().filter(|(time, _)| !is_partial(*time)) { (self.x(*time, 0.5)) "," (scale.y(*value)) " " } } {}
                    @for (time, value) in values.iter().filter(|(_, value)| kind == Kind::Level || *value != 0.0) {
                        path.dot.partial[is_partial(*time)] d={ "M" (self.x(*time, 0.5)) " " (scale.y(*value)) "h.01" } { title { (plot.name) " " (format(*value)) ", from " (time) } }
                    }
                }
            }
            @for (time, what) in marks { path.move d={ "M" (self.x(*time, 0.0)) " 0V100" } { title { (what) } } }
        };
        self.figure(title, plots, keys, &scale, shapes)
    }

    /// Stacked, with the first plot at the bottom. The last bar is paler, because its step is not over.
    pub fn bars(&self, title: &str, format: fn(f64) -> String, plots: &[Plot]) -> Markup {
        let height =
            |plots: &[Plot], time: Time| plots.iter().filter_map(|plot| plot.values.get(&time)).sum::<f64>();
        let scale = Scale::of(self.steps().map(|time| height(plots, time)), format);
        let shapes = html! {
            @for (index, plot) in plots.iter().enumerate() {
                @for (time, value) in plot.values.range(self.from..self.to).filter(|(_, value)| **value > 0.0) {
                    @let bottom = height(&plots[..index], *time);
                    @let outline = format!("M{} {}V{}H{}V{1}z", self.x(*time, 0.15), scale.y(bottom), scale.y(bottom + value), self.x(*time, 0.85));
                    path.bar.partial[self.is_last(*time)].{ "line-" (index) } d=(outline) { title { (plot.name) " " (format(*value)) ", from " (time) } }
                }
            }
        };
        let has_partial = plots
            .iter()
            .flat_map(|plot| &plot.values)
            .any(|(time, value)| self.is_last(*time) && *value > 0.0);
        self.figure(title, plots, html! { @if has_partial { span.key.partial { "so far" } } }, &scale, shapes)
    }

    fn figure(
        &self,
        title: &str,
        plots: &[Plot],
        more_keys: Markup,
        scale: &Scale,
        shapes: Markup,
    ) -> Markup {
        let (Scale { low, high, highest_value, format }, from, to) = (*scale, self.from.0, self.to.0);
        let time_format = match self.step_ms {
            DAY_MS => "day",
            60_000.. => "clock",
            _ => "seconds",
        };
        let stamp = |time: i64| html! { time datetime=(Time(time)) data-format=(time_format) { (Time(time).to_string()[5..16].replace('T', " ")) } };
        html! {
            figure.card.chart {
                figcaption {
                    b { (title) }
                    span.legend {
                        @for (index, plot) in plots.iter().enumerate().filter(|(_, plot)| !plot.name.is_empty()) { span class={ "key line-" (index) } { (plot.name) } }
                        (more_keys)
                    }
                }
                div.plot {
                    div.y-axis aria-hidden="true" { span { (format(high)) } span { (format(low.midpoint(high))) } span { (format(low)) } }
                    svg viewBox="0 0 1000 100" preserveAspectRatio="none" role="img" aria-label={ (title) ", at most " (format(highest_value)) } {
                        path.grid d="M0 0H1000M0 50H1000M0 100H1000" {}
                        (shapes)
                    }
                    div.x-axis aria-hidden="true" { (stamp(from)) (stamp(from.midpoint(to))) (stamp(if self.step_ms == DAY_MS { to - 1 } else { to })) }
                }
            }
        }
    }

    fn steps(&self) -> impl Iterator<Item = Time> {
        (self.from.0..self.to.0).step_by(self.step_ms as usize).map(Time)
    }

    fn is_last(&self, step: Time) -> bool {
        step.0 + self.step_ms >= self.to.0
    }

    /// The place that is `share` of a step after `time`.
    fn x(&self, time: Time, share: f64) -> String {
        let offset = (time.0 - self.from.0) as f64 + share * self.step_ms as f64;
        format!("{:.1}", 1000.0 * offset / (self.to.0 - self.from.0).max(1) as f64)
    }
}

#[derive(Clone, Copy)]
struct Scale {
    low: f64,
    high: f64,
    highest_value: f64,
    format: fn(f64) -> String,
}

impl Scale {
    fn of(values: impl Iterator<Item = f64>, format: fn(f64) -> String) -> Self {
        let (lowest_value, highest_value) =
            values.fold((0.0, 0.0), |(low, high), value| (value.min(low), value.max(high)));
        let (low, high) = (-rounded_up(-lowest_value), rounded_up(highest_value));
        Self { low, high: if high == low { 1.0 } else { high }, highest_value, format }
    }

    fn y(&self, value: f64) -> String {
        format!("{:.1}", 100.0 * (self.high - value) / (self.high - self.low))
    }
}

/// Rounds up to a number whose half is also round, for the axis's middle label.
fn rounded_up(value: f64) -> f64 {
    if value <= 0.0 {
        return 0.0;
    }
    let unit = 10_f64.powf(value.log10().floor());
    unit * [1.0, 2.0, 4.0, 6.0, 8.0].into_iter().find(|factor| factor * unit >= value).unwrap_or(10.0)
}
