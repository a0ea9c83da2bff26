//! The simulated apps, and their HTTP client.

use std::time::Duration;

use anyhow::{anyhow, ensure};
use http::{Request, Response};
use http_body_util::BodyExt;
use serde_json::{Value, json};

use crate::net::client::{Client, Payload, Reuse, tls_config};
use crate::util::json::text;

const CUSTOMERS: &[&str] = &["Ada", "Grace", "Alan", "Katherine", "Linus", "Hedy", "Tim", "Radia"];
const CITIES: &[&str] = &["Lisbon", "Kyoto", "Oslo", "Nairobi", "Quito", "Montreal"];
const QUESTIONS: &[&str] = &[
    "Where is my order?",
    "Can I return these boots?",
    "I was charged twice.",
    "The parcel arrived damaged.",
];

/// For `Apps::call_from`.
pub const TRAVEL_APP: f64 = 0.85;

/// From 0 to 1.
pub fn random() -> f64 {
    f64::from(getrandom::u32().unwrap_or(0)) / 4_294_967_296.0
}

pub fn pick(choices: &[&'static str]) -> &'static str {
    choices[(random() * choices.len() as f64) as usize]
}

pub struct Apps {
    client: Client,
    url: String,
    pub admin_key: String,
    /// A key with a budget.
    agent_key: String,
}

impl Apps {
    pub async fn new(url: &str, admin_key: String) -> anyhow::Result<Self> {
        let timeout = Duration::from_secs(10);
        let client = Client::new(tls_config(false, None)?, timeout, timeout);
        let apps = Self { client, url: url.to_owned(), admin_key, agent_key: String::new() };
        let key = json!({"name": "helpdesk", "role": "app", "prompts": ["support/*"], "limits": {"daily_budget": 1}});
        let key = apps.api(&apps.admin_key, "POST /keys", key).await?;
        Ok(Self { agent_key: text(&key["key"]).to_owned(), ..apps })
    }

    /// `line` is a method and a path under the admin API.
    pub async fn api(&self, key: &str, line: &str, body: Value) -> anyhow::Result<Value> {
        let (method, path) = line.split_once(' ').unwrap_or_default();
        let request = Request::builder().method(method).uri(format!("{}/api/v1{path}", self.url));
        let reply = self.send(request.header("x-promptgate-key", key), body).await?;
        ensure!(reply.status().is_success(), "{line}: {}", reply.body());
        Ok(reply.into_body())
    }

    /// One call from one of the apps. Three of them have their prompts in their own code.
    pub async fn call(&self) -> anyhow::Result<()> {
        self.call_from(random()).await
    }

    /// `app` is from 0 to 1, and chooses the app.
    pub async fn call_from(&self, app: f64) -> anyhow::Result<()> {
        let (customer, question, order) =
            (pick(CUSTOMERS), pick(QUESTIONS), 10_000 + (random() * 89_999.0) as u32);
        let named = |name: &str, variables: Value| json!({"prompt_id": name, "prompt_label": "production", "prompt_variables": variables, "messages": [{"role": "user", "content": question}]});
        let hard_coded = |system: String| json!({"model": "simulated-small", "messages": [{"role": "system", "content": system}, {"role": "user", "content": question}]});
        let (agent, body) = match app {
            ..0.4 => ("helpdesk", named("support/reply", json!({"customer": customer, "order": order}))),
            ..0.72 => ("triage", named("support/triage", json!({}))),
            ..0.82 => ("digest", named("summarise", json!({"length": 50}))),
            ..0.91 => (
                "travel",
                hard_coded(format!(
                    "You plan weekend trips. The traveller is {customer}, and the city is {}. Suggest three things to do on foot, and say what each costs.",
                    pick(CITIES)
                )),
            ),
            ..0.96 => (
                "billing",
                hard_coded(format!(
                    "You check invoices for mistakes. Reply with a list of the lines that look wrong, and why.\nInvoice: INV-{order}\nCustomer: {customer}"
                )),
            ),
            _ => (
                "old-digest",
                hard_coded(format!(
                    "Summarise the conversation for a manager in at most {} words. Lead with what the customer wants, then what was promised. Always add an emoji. Leave out greetings and apologies.",
                    20 + order % 70
                )),
            ),
        };
        let request = Request::post(format!("{}/v1/chat/completions", self.url))
            .header("x-promptgate-key", &self.admin_key);
        let reply = self
            .send(
                request
                    .header("x-promptgate-agent", agent)
                    .header("x-promptgate-user", format!("user-{order}")),
                body,
            )
            .await?;
        let header =
            |name: &str| reply.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        if agent == "helpdesk" && reply.status().is_success() {
            let is_helpful =
                random() < if header("x-promptgate-prompt-version") == "3" { 0.85 } else { 0.72 };
            let line = format!("POST /calls/{}/scores", header("x-promptgate-call-id"));
            self.api(&self.admin_key, &line, json!({"name": "helpful", "value": is_helpful})).await?;
        }
        if agent == "travel" && random() < 0.3 && reply.status().is_success() {
            let is_liked = reply.body().to_string().contains("yourself") == (random() < 0.1);
            let line = format!("POST /calls/{}/scores", header("x-promptgate-call-id"));
            self.api(&self.admin_key, &line, json!({"name": "thumbs", "value": is_liked})).await?;
        }
        Ok(())
    }

    /// An agent looks an order up with a tool, and then answers a second question.
    pub async fn run_agent(&self) -> anyhow::Result<()> {
        let (customer, order) = (pick(CUSTOMERS), 10_000 + (random() * 89_999.0) as u32);
        let tool =
            json!({"type": "function", "function": {"name": "find_order", "parameters": {"type": "object"}}});
        let result = json!({"order": order, "status": "shipped", "carrier": "Swift Post"}).to_string();
        let mut messages = Vec::new();
        for next in [
            json!({"role": "user", "content": format!("Where is order {order}?")}),
            json!({"role": "tool", "tool_call_id": "call_1", "content": result}),
            json!({"role": "user", "content": "Thanks. Can I return it if it does not fit?"}),
        ] {
            messages.push(next);
            let request = Request::post(format!("{}/v1/chat/completions", self.url))
                .header("x-promptgate-key", &self.agent_key)
                .header("x-promptgate-agent", "order-agent")
                .header("x-promptgate-user", customer.to_lowercase())
                .header("x-promptgate-session", format!("chat-{order}"));
            let variables = json!({"customer": customer, "order": order});
            let body = json!({"model": "prompt:support/reply|production", "prompt_variables": variables, "tools": [tool], "messages": messages});
            messages.push(self.send(request, body).await?.into_body()["choices"][0]["message"].clone());
            messages.retain(Value::is_object);
        }
        Ok(())
    }

    async fn send(&self, request: http::request::Builder, body: Value) -> anyhow::Result<Response<Value>> {
        let request = request.body(Payload::from_pieces(&[body.to_string().into()]))?;
        let reply =
            self.client.send(request, Reuse::Fresh).await.map_err(|error| anyhow!(error.root_cause()))?;
        let (head, body) = reply.into_parts();
        Ok(Response::from_parts(
            head,
            serde_json::from_slice(&body.collect().await.map_err(anyhow::Error::from_boxed)?.to_bytes())
                .unwrap_or_default(),
        ))
    }
}
