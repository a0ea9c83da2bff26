//! Plain prompts that seem to be written in another syntax.

use crate::support::*;

#[tokio::test]
async fn another_syntax_draws_a_warning_and_json_and_code_do_not() {
    let gateway = Gateway::new("").start().await;
    let warned = [
        ("Use:\n{% for d in docs %}{{d}}{% endfor %}", "'{% for d in docs %}' on line 2 looks like Jinja"),
        ("Hi {{ name | upper }}", "set template_format to jinja"),
        ("{{#each docs}}{{this}}{{/each}}", "Handlebars"),
        ("{{role \"system\"}}\nHi", "prompt convert"),
        ("Summarize {{$input}}", "Semantic Kernel"),
        ("Hello {name}, welcome.", "write {{name}}"),
        ("Question: \"{question}\"", "'{question}'"),
        ("Translate this:\n```\n{text}\n```", "line 3"),
        ("The text is ```{text}```", "'{text}'"),
        ("你好{name}，欢迎", "'{name}'"),
        ("from {source} to {target};", "'{source}'"),
        ("Context={context}", "'{context}'"),
        ("A stray ` and {user.name} at {score:.2f}", "'{user.name}'"),
        ("{% if a % 2 %}x{% endif %}", "'{% endif %}'"),
        ("Dear ${customer},", "'${customer}'"),
    ];
    let quiet = [
        "Hi {{name}} and {{ user.id }} and {{first-name}}.",
        r#"Reply as {"answer": "{text}", "more": {"a": {"b": 1}}}"#,
        "Reply as {name, age} or {} or { x }.",
        "```python\nprint(f\"Hi {name}\")\nx = {y}\n```",
        "```jinja\n{% for x in y %}{{ x|e }}{% endfor %}\n```",
        "Write `{name}` or `{% if x %}` in a template.",
        "print(f\"Hi {name}\")",
        "import {useState} from 'react'",
        "const s = `Hi ${name}`;",
        "<div style={{color: 'red'}} onClick={go}>{name}</div>",
        "function f() { return {x}; }",
        r"Use \frac{a}{b} and \d{3} and x_{i} and GET /users/{id}.",
        "[\n  \"{tag}\",\n  \"{other}\"\n]",
        "console.log({user})\n<Button>{label}</Button>\nquery { user {name} }\n  cd ${DIR}\n${{ github.event.commits[0] }}",
        "echo ${HOME} 100% {%",
    ];
    for (index, (text, expected)) in warned.into_iter().chain(quiet.map(|text| (text, ""))).enumerate() {
        let warnings = gateway.create(&format!("p{index}"), text).await["warnings"].clone();
        assert_eq!(
            warnings.as_array().unwrap().len(),
            usize::from(!expected.is_empty()),
            "{text}: {warnings}"
        );
        assert!(warnings[0].as_str().unwrap_or_default().contains(expected), "{text}: {warnings}");
    }
    gateway.create("chat", json!([message("user", "x")])).await;
    let saved = gateway
        .add_version(
            "chat",
            json!([message("system", "x"), message("user", json!([text_part("Hi {name}")]))]),
        )
        .await;
    assert!(saved["warnings"][0].as_str().unwrap().contains("line 1 of message 2"));
    assert_eq!(gateway.save_jinja("jinja", "{% if a %}b{% endif %}").await.json()["warnings"], json!([]));

    gateway.write("files/a.prompt", "Hi {name}");
    assert!(
        gateway.run("prompt push files").await.err.contains("warning: files/a.prompt: '{name}' on line 1")
    );
    assert!(gateway.run("prompt create b --file files/a.prompt").await.err.contains("warning: '{name}'"));
}
