//! `dataset import` and `dataset export`.

use crate::support::*;

const CLEAN: &str = "question,userName,expected\n\"Café, or \"\"tea\"\"?\",Zoë,007\n\"Two\nlines\",a;b,\n";
const SEMICOLONS: &str =
    "question;userName;expected\n\"Café, or \"\"tea\"\"?\";Zoë;007\n\"Two\nlines\";\"a;b\";\n";
const TABS: &str = "question\tuserName\texpected\nCafé, or \"tea\"?\tZoë\t007\n\"Two\nlines\"\ta;b\t\n";

async fn contents(gateway: &Gateway, name: &str) -> Value {
    let items = gateway.run(&format!("dataset show {name} --json")).await.json();
    let content =
        |item: &Value| json!([item["variables"], item["expected"], item["messages"], item["metadata"]]);
    items.as_array().unwrap().iter().map(content).collect()
}

async fn import(gateway: &Gateway, file: impl AsRef<[u8]>, flags: &str) -> (Value, String) {
    let name = format!("d{}", uuid::Uuid::new_v4().simple());
    gateway.write("items", &file);
    let ran = gateway.run(format!("dataset import {name} items {flags}").trim_end()).await;
    let notes = ran.err.clone();
    assert!(ran.out.starts_with("Added"), "{}: {notes}", String::from_utf8_lossy(file.as_ref()));
    (contents(gateway, &name).await, notes)
}

#[tokio::test]
async fn a_file_gives_the_same_items_however_it_was_saved() {
    let gateway = Gateway::new("").start().await;
    let (first, second) = (
        json!({"question": "Café, or \"tea\"?", "userName": "Zoë"}),
        json!({"question": "Two\nlines", "userName": "a;b"}),
    );
    let expected = json!([[first, "007", null, null], [second, null, null, null]]);
    let rows = [merged(first.clone(), json!({"Expected": "007"})), second.clone()];
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    let texts = [
        CLEAN.to_owned(),
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        CLEAN.replace('\n', "\r").trim_end().to_owned(),
        format!("```csv\n{CLEAN}```\n"),
        format!("sep=;\n{SEMICOLONS}"),
        format!("Questions, answers, and more\n\n{SEMICOLONS};;\n"),
        format!("\"Best\" questions,,\nExported,2026-01-01,\n,,\n{CLEAN}\n\n"),
        format!("[Draft]\n{}", CLEAN.replace("007\n", "007\n,,\nquestion,userName,expected\n")),
        CLEAN.replace("question", " Question ").replace("expected", "EXPECTED"),
        ",question,userName,expected,\n0,\"Café, or \"\"tea\"\"?\",Zoë,007,\n1,\"Two\nlines\",a;b,,\n"
            .to_owned(),
        format!("{:#}", json!(rows)),
        format!("{}\n\n{}\n", rows[0], rows[1]),
        json!({"items": [{"variables": first, "expected": "007"}, {"variables": second}]}).to_string(),
    ];
    let encoded = [
        utf16(&format!("\u{feff}{TABS}")),
        utf16(CLEAN),
        SEMICOLONS.chars().map(|letter| letter as u8).collect(),
    ];
    for file in texts.map(String::into_bytes).into_iter().chain(encoded) {
        assert_eq!(import(&gateway, &file, "").await.0, expected, "{}", String::from_utf8_lossy(&file));
    }
}

#[tokio::test]
async fn the_header_is_found_without_an_expected_column_and_guesses_are_reported() {
    let gateway = Gateway::new("").start().await;
    for (file, flags, variables, note) in [
        (&b"Cases\n\na,b\n1,2\n"[..], "", json!({"a": "1", "b": "2"}), "The header is on line 3"),
        (
            b"Our cases;\nfirst name;b\n1,5;2\n",
            "",
            json!({"first name": "1,5", "b": "2"}),
            "No prompt can use 'first name'",
        ),
        (b"Our cases\n\nq\nOne; two\n", "", json!({"q": "One; two"}), "line 3"),
        (
            b"a, b\n1, expected\n",
            "--header-line 1",
            json!({"a": "1", "b": "expected"}),
            "No item has an expected output",
        ),
        (b"q\nHello, world\n", "", json!({"q": "Hello, world"}), "No item"),
        (b"a,b\nTotal,\n", "", json!({"a": "Total", "b": ""}), "Line 2 is added, though"),
        (b"| a | b |\n|---|:-:|\n| 1 | 2 |\n", "", json!({"a": "1", "b": "2"}), "No item"),
        (b"Source,Zendesk\nDate,today\n\nq,expected\na,\n", "", json!({"q": "a"}), "line 4"),
        (
            b"Our cases, March\nq,expected\na,\n\xef\xbb\xbfQ,Expected\n",
            "",
            json!({"q": "a"}),
            "repeats the header",
        ),
        (b"q\tr\n\"a\tb\nc\"\td\n", "", json!({"q": "a\tb\nc", "r": "d"}), "Line 2 opens a quote"),
        (b"{\"name\": 1, \"Items\": [{\"q\": 2}]}", "", json!({"q": 2}), "The rest of the file is left out"),
        (b"{\"q\": [1, 2]}", "", json!({"q": [1, 2]}), "it is one item"),
        (b"[{\"id\": 7, \"variables\": {\"q\": 1}}]", "", json!({"q": 1}), "`id` is left out"),
        (b"TOPIC\nTea\n", "", json!({"topic": "Tea"}), "--keep-case"),
        (b"TOPIC\nTea\n", "--keep-case", json!({"TOPIC": "Tea"}), "No item"),
        (b"x,y\nq,r\n1,2\n", "--header-line 2", json!({"q": "1", "r": "2"}), "No item"),
        (b"q\ncaf\xe9\n", "", json!({"q": "café"}), "Windows-1252"),
        (b"q\n\xef\xf0\xe8\xe2\xe5\xf2\n", "--encoding windows-1251", json!({"q": "привет"}), "No item"),
    ] {
        let (items, notes) = import(&gateway, file, flags).await;
        assert_eq!(items, json!([[variables, null, null, null]]), "{}", String::from_utf8_lossy(file));
        assert!(notes.contains(note), "{notes}");
    }
}

#[tokio::test]
async fn a_file_with_a_fault_changes_nothing_and_the_message_names_the_cause() {
    let gateway = Gateway::new("").start().await;
    for (file, cause) in [
        (&b""[..], "it has no rows"),
        (b"q,expected\n", "it has no items"),
        (b"q,expected\n\"a\nb\",1\n\"c,2\nd,3\n", "line 4 opens a quote"),
        (b"q,expected\n\"a\" b,1\n", "line 2 has a quoted cell with text after"),
        (b"q,expected\na,b,c\n", "line 2 has 'c' in column 3"),
        (b"Cases\na,b\n1,2\n", "line 1 may be a title or a heading"),
        (b"expected,q,r\n1,2,3\nTotal\n", "line 3 has cells for only 1 of the 3"),
        (b"q,Q,expected\n1,2,3\n", "'Q' twice"),
        (b"What is it?\nWho is it?\n", "--header-line"),
        (b"q\n\xef\xf0\xe8\xe2\xe5\xf2\n", "--encoding"),
        (b"// Cases\n{\"q\": 1}", "not valid JSON: expected value at line 1"),
        (b"Input,Output\nq,expected\na,b\n", "--header-line"),
        (b"Test input,Test label\nfoo bar,ok\nbaz,expected\nq,r\n", "--header-line"),
        (b"User question,Right answer\r\r\nhello,greeting\r\r\nbye,farewell\r\r\n", "--header-line"),
        (b"{\"variables\": {}, \"Expected\": 1, \"expected\": 2}", "'expected' twice"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
        (b"{\"q\": 1}\n{\"q\": }\n", "line 2"),
        (b"[{\"q\": 1},\n\n 2]", "line 3: an item must be a JSON object"),
        (b"{\"variables\": {}, \"output\": 1}", "unknown field `output`"),
    ] {
        gateway.write("items.csv", file);
        gateway.run("dataset import d items.csv").await.fails(1, cause);
    }
    assert_eq!(gateway.get("/datasets").await["data"], json!([]));
}

#[tokio::test]
async fn an_export_runs_no_formula_and_imports_as_the_same_items() {
    let gateway = Gateway::new("").start().await;
    let items = json!([
        {"variables": {"=q": "=1+1", "TOPIC": "'-x", "expected": "007"}, "expected": "@a", "messages": [message("user", "Hi")]},
        {"variables": {"=q": "a,\"b\"\nc", "TOPIC": "", "expected": "\tx"}, "metadata": {"m": [1]}},
    ]);
    gateway.run("dataset create a/b").await.ok();
    gateway.api("POST", "/datasets/a%2Fb/items", json!({"items": items})).await.expect(201);
    let table = gateway.run("dataset export a/b --format csv").await.ok();
    let cells = csv::ReaderBuilder::new().has_headers(false).from_reader(table.as_bytes()).into_records();
    let cells = Vec::from_iter(cells.flat_map(|row| Vec::from_iter(row.unwrap().iter().map(str::to_owned))));
    assert!(
        cells.len() == 18 && !cells.iter().any(|cell| cell.starts_with(['=', '@', '-', '+', '\t'])),
        "{cells:?}"
    );
    for file in [table, gateway.run("dataset export a/b").await.ok()] {
        assert_eq!(import(&gateway, &file, "").await.0, contents(&gateway, "a/b").await, "{file}");
    }
}

#[tokio::test]
async fn a_large_file_is_sent_in_parts_and_items_can_be_changed_by_command() {
    let gateway = Gateway::new("[limits]\nrequest_bytes = 3000000").start().await;
    let rows = String::from_iter((0..2500).map(|number| format!("{},{number}\n", "x".repeat(1500))));
    gateway.write("items.csv", format!("q,expected\n{rows}"));
    let added = gateway.run("dataset import d items.csv --skip 2 --json").await.json();
    let [first, second] = [0, 1].map(|index| added["ids"][index].as_str().unwrap());
    gateway.run(&format!("dataset expect d {first} changed")).await.ok();
    gateway.run(&format!("dataset remove d {second}")).await.ok();
    let exported = gateway.run("dataset export d").await.ok();
    let expected =
        exported.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()["expected"].take());
    assert!(
        expected.eq([json!("changed")].into_iter().chain((4..2500).map(|number| json!(number.to_string()))))
    );
    gateway.run("dataset delete d").await.fails(2, "--yes");
    gateway.run("dataset delete d --yes").await.ok();
    gateway.run("dataset show d").await.fails(3, "promptgate dataset list");
}
