//! A model that can be right or wrong, and a gateway that is ready to evaluate it.

use super::*;

/// Each call costs $0.029.
pub const PRICED_MODEL: &str = "prices.m = { input = 1000, output = 1000 }";

pub fn saying(text: &str) -> Answer {
    Answer::json(200, COMPLETION.replace("\"Hi\"", &json!(text).to_string()))
}

/// "Shout x" gives "X", "Say x" gives "x", and "Judge x" gives a score of 1 unless x has a small letter.
pub fn model(request: &Message) -> Answer {
    let body = request.json();
    match body["messages"][0]["content"].as_str().unwrap_or_default().split_once(' ') {
        Some(("Shout", text)) => saying(&text.to_uppercase()),
        Some(("Judge", text)) => saying(
            &json!({"reason": format!("I read {text}"), "score": text == text.to_uppercase()}).to_string(),
        ),
        Some((_, text)) => saying(text),
        None => Answer::json(400, r#"{"error": {"message": "No idea."}}"#),
    }
}

/// See `Gateway::set_up_evaluation`.
pub async fn evaluating(config: &str, items: usize) -> (Gateway, Provider) {
    let (gateway, provider) = pair_with(&format!("{PRICED_MODEL}\n{config}")).await;
    provider.answer_with(model);
    gateway.set_up_evaluation(items).await;
    (gateway, provider)
}

impl Gateway {
    /// The prompt `a`, whose versions 1 and 3 are right and whose version 2 is wrong; the dataset `d`; and the
    /// evaluators `exact` and `loud`, which is a judge.
    pub async fn set_up_evaluation(&self, items: usize) {
        self.create_with("a", "Shout {{word}}", json!({"model": "m"})).await;
        self.add_version("a", "Say {{word}}").await;
        self.add_version("a", "Shout {{ word }}").await;
        self.create_with("judge", "Judge {{output}}", json!({"model": "m"})).await;
        let item =
            |number| json!({"variables": {"word": format!("w{number}")}, "expected": format!("W{number}")});
        self.dataset("d", (0..items).map(item).collect()).await;
        self.evaluator(json!({"name": "exact", "kind": "equals"})).await;
        self.evaluator(json!({"name": "loud", "kind": "judge", "prompt": "judge"})).await;
    }

    pub async fn dataset(&self, name: &str, items: Value) {
        self.api("POST", "/datasets", json!({"name": name})).await.expect(201);
        self.api("POST", &format!("/datasets/{name}/items"), json!({"items": items})).await.expect(201);
    }

    pub async fn evaluator(&self, evaluator: Value) -> Value {
        self.api("POST", "/evaluators", evaluator).await.expect(201).json()
    }

    /// `more` is laid over an experiment on versions 1 and 2 of `a`.
    pub fn request_experiment(&self, more: Value) -> Request {
        self.api(
            "POST",
            "/experiments",
            merged(json!({"prompt": "a", "versions": [1, 2], "dataset": "d", "evaluators": ["exact"]}), more),
        )
    }

    /// Returns its path.
    pub async fn start_experiment(&self, more: Value) -> String {
        experiment_path(&self.request_experiment(more).await.expect(202).json())
    }

    pub async fn await_end(&self, path: &str) -> Value {
        eventually(path, async || Some(self.get(path).await).filter(|run| run["status"] != "running")).await
    }

    pub async fn experiment(&self, more: Value) -> Value {
        self.await_end(&self.start_experiment(more).await).await
    }

    pub async fn results(&self, experiment: &Value) -> Value {
        self.all_pages(&format!("{}/results?limit=7", experiment_path(experiment))).await
    }

    /// Waits until the prompt's first evaluator has dealt with that many live calls, and returns the day's counts.
    pub async fn await_live_scores(&self, prompt: &str, count: u64) -> Value {
        eventually("the live scores", async || {
            let today = self.get(&format!("/prompts/{prompt}/evaluators")).await["data"][0]["today"].take();
            let done: u64 = ["scored_count", "failed_count", "skipped_count"]
                .iter()
                .filter_map(|name| today[name].as_u64())
                .sum();
            (done >= count).then_some(today)
        })
        .await
    }
}

pub fn experiment_path(experiment: &Value) -> String {
    format!("/experiments/{}", experiment["id"].as_str().unwrap())
}

impl Provider {
    pub async fn await_requests(&self, count: usize) {
        eventually("the requests", async || (self.seen().len() >= count).then_some(())).await;
    }
}
