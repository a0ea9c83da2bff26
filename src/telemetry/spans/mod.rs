//! Exports one OpenTelemetry span for each call, over OTLP. No call waits for it. A span has no prompt or reply text.

mod exporter;
mod otlp;
mod settings;
mod span;

pub use exporter::Exporter;
use prometheus::IntCounter;
use settings::Sampler;
pub use settings::Settings;
pub use span::{ParentSpan, SpanContext};
use tokio::sync::mpsc;

use crate::config::Config;
use crate::domain::call::Call;

pub struct Spans {
    queue: mpsc::Sender<(Call, SpanContext)>,
    sampler: Sampler,
    dropped: IntCounter,
}

impl Spans {
    /// None if no collector is set.
    pub fn new(config: &Config, dropped: IntCounter) -> anyhow::Result<Option<(Self, Exporter)>> {
        let Some(settings) = Settings::read(config)? else { return Ok(None) };
        let (queue, receiver) = mpsc::channel(settings.queue_size);
        let spans = Self { queue, sampler: settings.sampler, dropped: dropped.clone() };
        Ok(Some((spans, Exporter::new(settings, receiver, dropped)?)))
    }

    pub fn add(&self, call: &Call, context: SpanContext) {
        if context.is_sampled(call.id, self.sampler) {
            match self.queue.try_reserve() {
                Ok(permit) => permit.send((call.clone(), context)),
                Err(_) => self.dropped.inc(),
            }
        }
    }
}
