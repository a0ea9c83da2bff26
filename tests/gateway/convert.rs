//! `prompt convert`. The SDK tests compare its results with those of the tools' own renderers.

use crate::support::*;

const DOTPROMPT: &str = "---\nmodel: gemini-2.5-flash\nconfig:\n  maxOutputTokens: 400\n  topK: 3\ninput:\n  schema:\n    name: string\n  default:\n    name: Zoë\noutput:\n  schema:\n    mood?(enum): [glad, sad]\n---\n{{role \"system\"}}Be kind.{{history}}{{role \"user\"}}Café for\n{{name}}.\n";
const PROMPTY: &str = "---\nname: helper\ndescription: Helps\nmodel:\n  api: chat\n  configuration:\n    type: azure_openai\n    api_key: sk-secret\n    azure_deployment: ${env:DEPLOYMENT:gpt-4o}\n  parameters:\n    temperature: 0.2\n    tools: ${file:tools.json}\nsample:\n  q: Why?\n---\nsystem:\nUse:\n{% for d in docs %}- {{d}}\n{% endfor %}\n\n{% for item in history %}\n{{item.role}}:\n{{item.content}}\n{% endfor %}\n\n# user:\n{{q}}\n![photo]({{photo}})\n";

async fn compiled(gateway: &Gateway, name: &str, variables: Value) -> Value {
    gateway
        .api("POST", &format!("/prompts/{name}/compile"), json!({"variables": variables}))
        .await
        .expect(200)
        .json()
}

#[tokio::test]
async fn each_format_keeps_its_roles_and_settings() {
    let gateway = Gateway::new("").start().await;
    let tools = json!([{"type": "function", "function": {"name": "f", "description": "Takes {{ x }}"}}]);
    for (name, text) in [
        ("greet.formal.prompt", DOTPROMPT),
        ("a.prompty", PROMPTY),
        ("tools.json", &tools.to_string()),
        (
            "sum.yaml",
            "template: |\n  <message role=\"system\">Be {{$tone}} &amp; short.</message>\n  <message role=\"user\">{{ $input }}</message>\ninput_variables:\n  - name: tone\n    default: calm\nexecution_settings:\n  default:\n    model_id: gpt-4o\n    max_tokens: 9\n",
        ),
        ("Joke/skprompt.txt", "A joke on {{$input}}.\n"),
        (
            "Joke/config.json",
            r#"{"schema": 1, "description": "Jokes", "execution_settings": {"default": {"temperature": 0.9}}}"#,
        ),
        (
            "rate.prompt.yml",
            "model: gpt-4o\nmodelParameters:\n  topP: 0.5\nresponseFormat: json_object\nmessages:\n  - role: user\n    content: 'Rate {{my-text}} {% x %}'\n",
        ),
        ("list.json", r#"[{"role": "user", "content": "{{ a|join(', ') }}"}]"#),
        ("flow.jinja2", "# system:\nHi.\n\n# user:\n{{ a|length }}\n"),
        ("bare.txt", "Say {{\"a\": {word}}}.\n"),
    ] {
        gateway.write(&format!("in/{name}"), text);
    }
    let files = "greet.formal.prompt a.prompty sum.yaml Joke/skprompt.txt rate.prompt.yml list.json flow.jinja2 bare.txt".replace(' ', " in/");
    let ran = gateway.run(&format!("prompt convert in/{files} --out out")).await;
    assert!(ran.err.contains("in/a.prompty: line 13: `sample` is left out"), "{}", ran.err);
    assert!(
        ran.ok().ends_with("8 of 8 converted.\n") && !gateway.read("out/helper.prompt").contains("sk-secret")
    );
    gateway.run("prompt push out").await.ok();

    let earlier = message("user", "Before");
    let schema = json!({"type": "object", "properties": {"mood": {"enum": ["glad", "sad", null]}}, "additionalProperties": false});
    let photo = json!([text_part("Why?"), {"type": "image_url", "image_url": {"url": "https://x/a.png"}}]);
    let user = |text: &str| json!([message("user", text)]);
    for (name, content, config) in [
        (
            "greet",
            json!([message("system", "Be kind."), earlier, message("user", "Café for\nZoë.")]),
            json!({"model": "gemini-2.5-flash", "max_tokens": 400, "top_k": 3, "response_format": {"json_schema": {"schema": schema}}}),
        ),
        (
            "helper",
            json!([message("system", "Use:\n- x"), earlier, message("user", photo)]),
            json!({"model": "gpt-4o", "temperature": 0.2, "tools": tools}),
        ),
        (
            "sum",
            json!([message("system", "Be calm & short."), message("user", "cats")]),
            json!({"model": "gpt-4o", "max_tokens": 9}),
        ),
        ("Joke", user("A joke on cats."), json!({"temperature": 0.9})),
        ("rate", user("Rate it {% x %}"), json!({"top_p": 0.5, "response_format": {"type": "json_object"}})),
        ("list", user("1, 2"), json!({})),
        ("flow", json!([message("system", "Hi."), message("user", "2")]), json!({})),
        ("bare", json!("Say {\"a\": w}."), json!({})),
    ] {
        let values = json!({"history": [earlier], "docs": ["x"], "q": "Why?", "photo": "https://x/a.png", "input": "cats", "my-text": "it", "a": [1, 2], "word": "w"});
        assert_has(
            &compiled(&gateway, name, values).await,
            json!({"content": content, "config": config, "missing_variables": []}),
        );
    }
}

#[tokio::test]
async fn each_tools_own_rules_hold() {
    let gateway = Gateway::new("").start().await;
    let (earlier, chat) = (message("user", "Before"), |role: &str, text: &str| json!([message(role, text)]));
    for (index, (file, text, expected)) in [
        ("prompt", "---\ninput:\n  default: {range: week}\n---\n{{range}}{{#if namespace}}x{{/if}}", chat("user", "week")),
        ("prompt", "---\ninput:\n  schema:\n    empty(object): {a?: string}\n---\n{{#if empty}}yes{{/if}}", chat("user", "yes")),
        ("yaml", "input_variables: []\ntemplate: 'As {{\"a\": 1}} on {word}'", json!("As {\"a\": 1} on w")),
        ("jinja2", "{# note #}\n# system:\n{% for x in list %}\n{{ x }}\n{% endfor %}\n# user:\nHi", json!([message("system", "1\n2"), message("user", "Hi")])),
        ("json", r#"[{"role": "user", "content": "{% if list.length > 1 %}{{ list | dump }}{% endif %}"}]"#, chat("user", "[1,2]")),
        ("json", r#"{"system": "S", "messages": []}"#, chat("system", "S")),
        ("prompty", "---\nmodel: {connection: mine}\n---\nsystem:\nS\nDeveloper:\nTool:{#\nuser:\n#}", chat("system", "S\nDeveloper:\nTool:")),
        (
            "prompty",
            "---\nmodel: {api: chat}\n---\n{% if history %}\n{% for m in history %}\n{{m['role']}}:\n{{m['content']}}\n{% endfor %}\n{% endif %}\n",
            json!([earlier]),
        ),
        (
            "yaml",
            "template_format: handlebars\ntemplate: |\n  {{#message role=\"system\"}}It&#39;s{{/message}}\n  {{#each history}}<message role=\"{{role}}\">{{content}}</message>{{/each}}",
            json!([message("system", "It's"), earlier]),
        ),
        ("yaml", "template: <text>{{$word}}</text>", chat("user", "<text>w</text>")),
    ]
    .into_iter()
    .enumerate()
    {
        gateway.write(&format!("p{index}.{file}"), text);
        gateway.run(&format!("prompt convert p{index}.{file} --out out")).await.ok();
        gateway.run("prompt push out").await.ok();
        let values = json!({"history": [earlier], "list": [1, 2], "word": "w", "empty": {}});
        assert_eq!(compiled(&gateway, &format!("p{index}"), values).await["content"], expected, "{text}");
    }
}

#[tokio::test]
async fn what_cannot_be_expressed_is_named_by_its_line_and_the_other_files_are_written() {
    let gateway = Gateway::new("");
    gateway.write("good.prompt", DOTPROMPT);
    for (name, text, expected) in [
        (
            "a.prompt",
            "---\nmodel: m\n---\nHi\n{{shout name}}",
            "line 5: '{{shout name}}' cannot be converted",
        ),
        (
            "a.prompt",
            "{{role \"user\"}}\n{{#each xs}}\n{{role \"user\"}}{{/each}}",
            "line 3: A role cannot start inside a loop",
        ),
        ("a.prompt", "a\n{{#if x}}\nb", "line 2: {{#if x}} is not closed"),
        ("a.prompt", "a\n{{first-name}}", "line 2: Jinja cannot have a variable named 'first-name'"),
        ("a.prompt", "a\n{{@auth.email}}", "line 2: '@auth.email' cannot be converted"),
        ("a.prompt", "a\n{{> gone}}", "line 2: _gone.prompt cannot be read"),
        (
            "a.prompt",
            "---\nmodel: m\noutput:\n  schema: Menu\n---\nHi",
            "line 3: The schema Menu is defined in your code",
        ),
        ("a.prompt", "---\ntype: text\n---\nHi", "It is in Promptgate's format already"),
        (
            "a.prompty",
            "---\nname: a\n---\nsystem:\nHi\n{{ x|shout }}",
            "line 6: Jinja fails: there is no filter named shout",
        ),
        (
            "a.prompty",
            "---\nname: a\n---\nsystem:\n{% if x %}\nuser:\nHi{% endif %}",
            "line 6: A role cannot start inside",
        ),
        (
            "a.prompty",
            "---\nname: a\n---\nsystem:\n{% set n = 1 %}\nuser:\n{{ n }}",
            "line 5: `n` is set in one message",
        ),
        ("a.prompty", "---\nname: [a\n---\nHi", "It is not valid JSON or YAML"),
        (
            "a.json",
            "{\n\"_type\": \"prompt\",\n\"template\": \"a\\n{x!r}\"}",
            "line 3: '{x!r}' cannot be converted",
        ),
        ("a.yaml", "name: a\ntemplate: |\n  Hi\n  {{time.now}}", "line 4: '{{time.now}}' calls a function"),
        ("a.json", "{\"x\": 1}", "It is not a prompt of LangChain"),
        ("a.doc", "Hi", "Its format cannot be told"),
        ("a.j2", "", "It has no text"),
    ] {
        gateway.write(name, text);
        let ran = gateway
            .run(&format!("prompt convert {name} good.prompt --out out"))
            .await
            .fails(1, &format!("{name}: {expected}"));
        assert!(ran.out.contains("Wrote out/good.prompt") && !gateway.path("out/a.prompt").exists());
    }
    gateway.run("prompt convert good.prompt --out .").await.fails(1, "would be overwritten");
    gateway.write("good.v2.prompt", "Other {{x}}");
    gateway.write("named.prompt", "---\nname: good\n---\nHi");
    gateway
        .run("prompt convert good.v2.prompt good.prompt named.prompt --out out")
        .await
        .fails(1, "is also the prompt 'good'");
    assert!(gateway.read("out/good.v2.prompt").contains("Other"));
    gateway.run("prompt convert good.v2.prompt --out out").await.fails(2, "--yes");
    assert_eq!(gateway.read("good.prompt"), DOTPROMPT);
}

#[tokio::test]
async fn every_usual_encoding_and_line_ending_gives_the_same_file() {
    let gateway = Gateway::new("");
    let windows = DOTPROMPT.replace('\n', "\r\n");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
    let spellings = [
        DOTPROMPT.as_bytes().to_vec(),
        format!("\u{feff}{windows}").into_bytes(),
        DOTPROMPT.replace('\n', "\r").into_bytes(),
        utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{windows}"), u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        windows.chars().map(|character| character as u8).collect(),
    ];
    for (index, bytes) in spellings.iter().enumerate() {
        gateway.write("a.prompt", bytes);
        let ran = gateway.run(&format!("prompt convert a.prompt --out {index}")).await;
        assert_eq!(
            ran.err.contains("line 10: It is not UTF-8, and was read as Windows-1252"),
            index == 7,
            "{}",
            ran.err
        );
        assert_eq!(gateway.read(&format!("{index}/a.prompt")), gateway.read("0/a.prompt"));
    }
    gateway.write("a.prompt", "Some\0 text here");
    gateway.run("prompt convert a.prompt --out other").await.fails(1, "it has NUL bytes");
    gateway.write("a.prompt", b"Hi\n\xcf\xf0\xe8\xe2\xe5\xf2 {{name}}");
    gateway.run("prompt convert a.prompt --out other").await.fails(1, "line 2 is not UTF-8");
}

#[tokio::test]
async fn push_and_create_point_to_convert() {
    let gateway = Gateway::new("").start().await;
    for (name, text) in [
        ("a.prompt", DOTPROMPT),
        ("b.prompty", PROMPTY),
        ("c.yaml", "_type: prompt\ntemplate: Hi {x}"),
        ("d.json", r#"{"lc": 1}"#),
    ] {
        let (folder, advice) = (&name[..1], format!("promptgate prompt convert {}/{name} --out", &name[..1]));
        gateway.write(&format!("{folder}/{name}"), text);
        for command in [
            format!("push {folder}"),
            format!("push {folder}/{name}"),
            format!("create x --file {folder}/{name}"),
        ] {
            gateway.run(&format!("prompt {command}")).await.fails(1, &advice);
        }
    }
    gateway.run("prompt create x --plain --file c/c.yaml").await.ok();
}
