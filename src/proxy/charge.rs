//! What a call used and cost.

use percent_encoding::percent_decode_str;

use super::prepared::Prepared;
use super::recording::Recording;
use super::route::{JobKind, RouteKind};
use crate::domain::call::{Call, JobLink, Outcome, Precision, UsageSource};
use crate::provider::{DISCONNECTED, TIMEOUT};
use crate::util::digest::short_hash;
use crate::wire::echo;
use crate::wire::job::JobInfo;
use crate::wire::reply::ReplyInfo;
use crate::wire::units::Unit;
use crate::wire::usage::{Usage, estimate_tokens};

impl Recording {
    /// Reads what affects the cost and is not in the reply.
    pub(super) fn read_billing(&mut self, prepared: &Prepared<'_>) {
        let billing = &mut self.reply_info.billing;
        if self.route.template == "/v1/audio/speech" {
            let characters = prepared.text("input").map_or(0, |input| input.chars().count());
            billing.reported.details[Unit::Characters] = characters.try_into().unwrap_or(u32::MAX);
            billing.medium = Some(Unit::AudioOutput);
        } else if self.route.template.starts_with("/v1/images/") {
            billing.reported.details[Unit::Images] =
                prepared.text("n").and_then(|count| count.parse().ok()).unwrap_or(1);
            billing.medium = Some(Unit::ImageOutput);
        }
    }

    /// Prepares to read the reply of a route that may be about a job.
    pub(super) fn expect_job(&mut self, path: &str) {
        // Results do not have their job's ID, which comes before the path's last word.
        let id = path
            .trim_end_matches('/')
            .rsplit('/')
            .nth(1)
            .map(|id| percent_decode_str(id).decode_utf8_lossy().into());
        self.reply_info.job = self.route.job.map(|kind| {
            Box::new(JobInfo { id: id.filter(|_| kind == JobKind::BatchResults), ..JobInfo::default() })
        });
    }

    /// Sets the usage and cost of a call whose outcome is known.
    pub(super) fn charge(&mut self) {
        match self.route.job {
            _ if self.route.is_metered() => self.charge_own_work(),
            Some(kind) if self.call.status == 200 => self.charge_job(kind),
            _ => {}
        }
    }

    fn charge_own_work(&mut self) {
        (self.call.usage, self.call.usage_source) =
            self.usage().map_or((None, UsageSource::None), |(usage, source)| (Some(usage), source));
        if self.call.cached {
            self.call.cost = Some(0);
        } else if self.call.usage.is_some()
            || (200..300).contains(&self.call.status) && !self.reply_info.has_error
            || self.was_cut()
        {
            self.call.cost = self.upstreams.prices.cost(&self.call, &self.reply_info.billing);
        }
        if self.background.is_some() {
            let is_exact = self.call.usage_source == UsageSource::Provider && self.has_job_ended();
            self.link_to_job(true, if is_exact { Precision::Exact } else { Precision::Estimate });
        }
    }

    /// The call gets the job's usage. The writer then moves it to the call that started the job, or drops a repeat.
    fn charge_job(&mut self, kind: JobKind) {
        let is_start = self.route.template.ends_with("/batches");
        let is_background = self.reply_info.job.as_ref().is_some_and(|job| job.is_background);
        let usage = self.reply_info.billing.reported.usage().filter(|_| self.has_job_ended());
        match kind {
            JobKind::Response if is_background && usage.is_some() => {
                self.add_job_result(None);
                self.link_to_job(false, Precision::Exact);
            }
            // Without a model, the totals have no price, and the results are worth waiting for.
            JobKind::Batch if usage.is_some() && self.reply_info.billing.model.is_some() => {
                (self.reply_info.billing.is_batch, self.reply_info.billing.is_sum) = (true, true);
                self.add_job_result(None);
                self.link_to_job(false, Precision::Totals);
            }
            JobKind::Batch if is_start || self.has_job_ended() => {
                self.link_to_job(is_start, Precision::Estimate)
            }
            JobKind::BatchResults if self.call.usage.is_some() => {
                self.link_to_job(
                    false,
                    if self.call.outcome == Outcome::Ok { Precision::Exact } else { Precision::Partial },
                );
            }
            _ => {}
        }
    }

    /// Adds one reply among a batch's results, or else this call's own reply.
    pub(super) fn add_job_result(&mut self, result: Option<&ReplyInfo>) {
        let billing = &result.unwrap_or(&self.reply_info).billing;
        let Some(usage) = billing.reported.usage() else { return };
        let (provider, model) = (self.call.provider.clone(), billing.model.clone());
        let part = Call { id: self.call.id, provider, model, usage: Some(usage), ..Call::default() };
        if let Some(cost) = self.upstreams.prices.cost(&part, billing) {
            self.call.cost = Some(cost.saturating_add(self.call.cost.unwrap_or(0)));
        }
        self.call.usage = Some(usage.plus(self.call.usage.unwrap_or_default()));
        self.call.usage_source = UsageSource::Provider;
        self.call.model = self.call.model.take().or(part.model);
    }

    pub(super) fn has_job_ended(&self) -> bool {
        self.reply_info.job.as_ref().is_some_and(|job| job.has_ended)
    }

    fn link_to_job(&mut self, is_start: bool, precision: Precision) {
        self.call.job = self.job_link(is_start, precision);
        if self.call.job.is_none() && !self.route.is_metered() {
            // Without an ID, every fetch would be charged again.
            (self.call.usage, self.call.usage_source, self.call.cost) = (None, UsageSource::None, None);
        }
    }

    pub(super) fn job_link(&self, is_start: bool, precision: Precision) -> Option<JobLink> {
        let (job, provider) = (self.reply_info.job.as_ref()?, self.call.provider.as_ref()?);
        let ids = [Some(job.id.as_ref()?), job.output_file_id.as_ref()].into_iter().flatten();
        Some(JobLink {
            ids: ids.map(|id| short_hash(&[provider.as_bytes(), id.as_bytes()]).cast_signed()).collect(),
            is_start,
            precision,
            price_percent: self.background.as_ref().map_or(100, |background| background.price_percent),
        })
    }

    /// Whether the provider was sent the request, and its reply did not reach its end.
    fn was_cut(&self) -> bool {
        matches!(self.call.outcome, Outcome::Cancelled | Outcome::Truncated) && !self.call.attempts.is_empty()
            || matches!(self.call.error_code.as_deref(), Some(DISCONNECTED | TIMEOUT))
    }

    fn usage(&self) -> Option<(Usage, UsageSource)> {
        let (reply_info, was_cut) = (&self.reply_info, self.was_cut());
        let reported = reply_info.billing.reported.usage();
        if let Some(usage) =
            reported.filter(|_| if was_cut { reply_info.usage_is_final } else { reply_info.has_usage })
        {
            let is_echo = self.call.provider.as_deref() == Some(echo::MODEL);
            return Some((usage, if is_echo { UsageSource::Estimated } else { UsageSource::Provider }));
        }
        // The provider bills a call that was cut short, so its usage is estimated.
        if !(matches!(self.route.kind, RouteKind::Generate(_))
            && (was_cut || reply_info.output_bytes > 0 || reported.is_some()))
        {
            return None;
        }
        let known =
            reported.unwrap_or(Usage { input: estimate_tokens(self.input_bytes), ..Usage::default() });
        Some((
            Usage { output: known.output.max(estimate_tokens(reply_info.output_bytes)), ..known },
            UsageSource::Estimated,
        ))
    }
}
