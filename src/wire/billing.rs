//! Everything in a reply that affects its cost.

use memchr::memmem;

use super::json::{Raw, Reader, SyntaxError};
use super::models::DEFAULT_IMAGE_TOOL_MODEL;
use super::units::{Counts, Unit};
use super::usage::{ReportedUsage, Usage, count};

/// Anthropic does not charge for a refusal in these categories, if it came before any output.
const FREE_REFUSALS: &[&str] = &["cyber", "cryptanalysis", "general_harms"];
/// The image tool's default model changes sooner than the price list does.
const TYPICAL_IMAGE_MODEL: &str = "gpt-image-2";
/// Bounds what a provider can make the gateway hold.
const MAX_PARTS: usize = 1000;
const MAX_NAME_BYTES: usize = 256;

#[derive(Debug, Default)]
pub struct Billing {
    pub reported: ReportedUsage,
    pub model: Option<String>,
    pub service_tier: Option<String>,
    pub is_batch: bool,
    /// Whether the usage is the sum of many requests, so that its size says nothing about the price tier.
    pub is_sum: bool,
    pub is_fast: bool,
    /// Whether Anthropic answered with a model in `fallbacks`.
    pub has_fallback: bool,
    /// Anthropic charges more to keep a call in the United States.
    pub is_us_only: bool,
    /// The unit of output tokens whose kind is not reported. None for text.
    pub medium: Option<Unit>,
    /// `usage.cost`, in US dollars. Only OpenRouter is known to mean that by it.
    pub openrouter_cost: Option<f64>,
    /// The cost in US dollars, from a field that has no other meaning.
    pub stated_cost: Option<f64>,
    /// Anthropic's `usage.iterations`. If there are any, they replace the totals, which leave some of them out.
    iterations: Vec<ModelUsage>,
    /// For each model that declined before a fallback took over, whether its refusal is free.
    declined: Vec<bool>,
    is_free_refusal: bool,
    has_tool_usage: bool,
    image_tool: Option<Box<ReportedUsage>>,
    image_tool_model: Option<String>,
    /// The text models that drew SVG images.
    svg: Vec<ModelUsage>,
}

#[derive(Debug)]
struct ModelUsage {
    model: Option<String>,
    reported: ReportedUsage,
    /// False for an advisor's or a compaction's iteration.
    is_answer: bool,
}

/// What one model did for a call.
pub struct Part<'a> {
    /// None for the call's own model.
    pub model: Option<&'a str>,
    /// The model whose price applies if `model` has none. None for the call's own model.
    pub stand_in: Option<&'static str>,
    pub counts: Counts,
    /// All its input tokens, which decide the price tier.
    pub input: u32,
}

impl Billing {
    /// Reads a whole reply, or the data of one event.
    pub fn read(&mut self, json: &[u8]) {
        let _ = self.read_object(&mut Reader::new(&String::from_utf8_lossy(json)));
    }

    fn read_object(&mut self, reader: &mut Reader<'_>) -> Result<(), SyntaxError> {
        let visit = |reader: &mut Reader<'_>, key: Raw<'_>| match key.inside() {
            "message" | "response" | "delta" | "x_groq" => self.read_object(reader),
            name => reader.value().map(|value| self.read_member(name, value)),
        };
        reader.object(visit).map(drop)
    }

    pub fn read_member(&mut self, name: &str, value: Raw<'_>) {
        let has = |text: &str| memmem::find(value.text.as_bytes(), text.as_bytes()).is_some();
        match name {
            "usage" => self.read_usage(value),
            "usageMetadata" => self.reported.update_from_gemini(value),
            "model" | "modelVersion" => set_name(&mut self.model, value),
            "service_tier" => set_name(&mut self.service_tier, value),
            "duration" if self.reported.details[Unit::AudioMilliseconds] == 0 => {
                self.reported.set_duration(value)
            }
            "stop_details" => self.is_free_refusal = is_free_refusal(value),
            "content_block" => self.read_block(value),
            "content" if has("\"fallback\"") => value.each_item(|block| self.read_block(block)),
            "tool_usage" => self.read_tool_usage(value),
            "svg_usage" if value.is_object() => self.svg = vec![ModelUsage::of(value)],
            "output" if has("_search_call\"") || has("\"svg_usage\"") => self.read_output(value),
            "tools" if has("\"image_generation\"") => value.each_item(|tool| {
                if let Some(model) = tool.get("model").filter(|_| is_of_type(tool, "image_generation")) {
                    set_name(&mut self.image_tool_model, model);
                }
            }),
            _ => {}
        }
    }

    fn read_usage(&mut self, usage: Raw<'_>) {
        usage.each_member(|member| {
            let value = member.value;
            match &*member.name {
                "speed" if !value.is_null() => self.is_fast = value.is_str("fast"),
                "inference_geo" if !value.is_null() => self.is_us_only = value.is_str("us"),
                "service_tier" => self.is_batch |= value.is_str("batch"),
                "iterations" if value.is_array() => {
                    self.iterations.clear();
                    self.has_fallback = value.text.contains("\"fallback_message\"");
                    value.each_item(|item| push_bounded(&mut self.iterations, ModelUsage::of(item)));
                }
                // xAI's tick is a ten-billionth of a dollar.
                "cost_in_usd_ticks" => self.stated_cost = value.as_number().map(|ticks| ticks / 1e10),
                // Perplexity's.
                "cost" if value.is_object() => {
                    self.stated_cost = value.get("total_cost").and_then(Raw::as_number)
                }
                "cost" => self.openrouter_cost = openrouter_cost(usage).or(self.openrouter_cost),
                name => self.reported.update_member(name, value),
            }
        });
    }

    fn read_block(&mut self, block: Raw<'_>) {
        if is_of_type(block, "fallback") {
            push_bounded(&mut self.declined, block.get("trigger").is_some_and(is_free_refusal));
        }
    }

    fn read_tool_usage(&mut self, usage: Raw<'_>) {
        if let Some(searches) = usage.get("web_search").and_then(|search| count(search.get("num_requests")?))
        {
            (self.reported.details[Unit::WebSearches], self.has_tool_usage) = (searches, true);
        }
        let images = usage.get("image_gen").map(|images| ModelUsage::of(images).reported);
        self.image_tool = images
            .filter(|images| images.usage().is_some_and(|usage| usage != Usage::default()))
            .map(Box::new);
    }

    /// Counts the tools that `tool_usage` leaves out.
    fn read_output(&mut self, items: Raw<'_>) {
        let (mut web_searches, mut file_searches) = (0, 0);
        self.svg.clear();
        items.each_item(|item| {
            // Opening a page is free.
            let is_search = || item.get("action").is_none_or(|action| is_of_type(action, "search"));
            web_searches += u32::from(is_of_type(item, "web_search_call") && is_search());
            file_searches += u32::from(is_of_type(item, "file_search_call"));
            if let Some(usage) = item.get("svg_usage") {
                push_bounded(&mut self.svg, ModelUsage::of(usage));
            }
        });
        self.reported.details[Unit::FileSearches] = file_searches;
        if !self.has_tool_usage {
            self.reported.details[Unit::WebSearches] = web_searches;
        }
    }

    /// The call's own model, with `usage` as its tokens.
    pub fn main_part(&self, usage: Usage) -> Part<'_> {
        let is_free = self.is_free_refusal && usage.output == 0;
        let usage = if is_free || !self.iterations.is_empty() { Usage::default() } else { usage };
        let mut counts = self.reported.counts(usage, self.medium.unwrap_or(Unit::TextOutput));
        counts[Unit::Requests] = 1;
        Part { model: None, stand_in: None, counts, input: if self.is_sum { 0 } else { usage.input } }
    }

    /// The iterations that are charged, and the models that tools used.
    pub fn other_parts(&self) -> Vec<Part<'_>> {
        let (mut parts, mut declined) = (Vec::new(), self.declined.iter());
        for (index, iteration) in self.iterations.iter().enumerate() {
            // A model has declined if the next iteration of the answer is another model's.
            let is_free = match self.iterations[index + 1..].iter().find(|next| next.is_answer) {
                _ if !iteration.is_answer => false,
                Some(next) => next.model != iteration.model && declined.next() == Some(&true),
                None => self.is_free_refusal,
            };
            if !is_free || iteration.reported.usage().is_some_and(|usage| usage.output > 0) {
                parts.push(Part::of(iteration.model.as_deref(), &iteration.reported, Unit::TextOutput));
            }
        }
        parts.extend(
            self.svg.iter().map(|svg| Part::of(svg.model.as_deref(), &svg.reported, Unit::TextOutput)),
        );
        let model = self.image_tool_model.as_deref().unwrap_or(DEFAULT_IMAGE_TOOL_MODEL);
        parts.extend(self.image_tool.iter().map(|images| Part::of(Some(model), images, Unit::ImageOutput)));
        parts
    }
}

impl<'a> Part<'a> {
    fn of(model: Option<&'a str>, reported: &ReportedUsage, medium: Unit) -> Self {
        let usage = reported.usage().unwrap_or_default();
        let stand_in = (medium == Unit::ImageOutput).then_some(TYPICAL_IMAGE_MODEL);
        Self { model, stand_in, counts: reported.counts(usage, medium), input: usage.input }
    }
}

impl ModelUsage {
    fn of(usage: Raw<'_>) -> Self {
        let is_answer = is_of_type(usage, "message") || is_of_type(usage, "fallback_message");
        let mut read = Self { model: None, reported: ReportedUsage::default(), is_answer };
        usage.get("model").into_iter().for_each(|model| set_name(&mut read.model, model));
        read.reported.update(usage);
        read
    }
}

fn push_bounded<T>(items: &mut Vec<T>, item: T) {
    if items.len() < MAX_PARTS {
        items.push(item);
    }
}

fn is_of_type(object: Raw<'_>, kind: &str) -> bool {
    object.get("type").is_some_and(|value| value.is_str(kind))
}

fn is_free_refusal(details: Raw<'_>) -> bool {
    is_of_type(details, "refusal")
        && details.get("category").is_none_or(|category| FREE_REFUSALS.contains(&category.inside()))
}

/// Every chunk of a stream repeats these names, so they are copied only when they change.
pub(super) fn set_name(slot: &mut Option<String>, value: Raw<'_>) {
    let is_new = |text: &&str| (1..=MAX_NAME_BYTES).contains(&text.len()) && Some(*text) != slot.as_deref();
    if value.escaped().filter(is_new).is_some() {
        *slot = value.as_str().map(String::from);
    }
}

/// With the operator's own vendor key, `cost` is only OpenRouter's fee, and the vendor bills the rest.
fn openrouter_cost(usage: Raw<'_>) -> Option<f64> {
    let details = usage.get("cost_details").filter(|_| usage.get("is_byok").is_some_and(Raw::is_true));
    let vendors = details.and_then(|details| details.get("upstream_inference_cost")?.as_number());
    Some(usage.get("cost")?.as_number()? + vendors.unwrap_or(0.0))
}
