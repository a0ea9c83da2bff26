//! Reads a `multipart/form-data` body as RFC 7578 describes it, so that an upload can be routed by its model.

use std::ops::Range;

use memchr::memmem;

/// Real forms have a few fields.
const MAX_FIELDS: usize = 1000;

#[derive(Debug, Clone, Default)]
pub struct Form {
    /// Each field's name, and the span of its value.
    pub fields: Vec<(String, Range<usize>)>,
    /// Whether the form keeps to the part of the RFC that all servers read in the same way.
    pub is_unambiguous: bool,
    delimiter: String,
}

impl Form {
    /// None if `content_type` has no boundary, or the body does not have it.
    pub fn read(body: &[u8], content_type: &str) -> Option<Self> {
        let mut form = Self { is_unambiguous: true, ..Self::default() };
        let boundary = form
            .parameter(content_type, "multipart/form-data", "boundary")
            .filter(|text| !text.is_empty())?;
        let delimiter = format!("--{boundary}");
        let (mut part_start, mut is_closed) = (None, false);
        for at in memmem::find_iter(body, &delimiter) {
            let after = at + delimiter.len();
            let padding = body[after..].iter().take_while(|byte| b" \t".contains(byte)).count();
            let is_last = body[after..].starts_with(b"--");
            let is_delimiter = (at == 0 || body[..at].ends_with(b"\r\n"))
                && (is_last || body[after + padding..].starts_with(b"\r\n"));
            if !is_delimiter || is_closed || form.fields.len() == MAX_FIELDS {
                // A lenient server may take any of these for the start of a part.
                form.is_unambiguous &=
                    !is_delimiter && at > 0 && !b"\r\n".contains(&body[at - 1]) && part_start.is_some();
                continue;
            }
            if let Some(start) = part_start {
                form.read_part(body, start..(at - 2).max(start));
            }
            (part_start, is_closed) = (Some(after + padding + 2), is_last);
        }
        form.is_unambiguous &= is_closed;
        part_start.map(|_| Self { delimiter, ..form })
    }

    /// A new field, to put at the start of the body.
    pub fn first_field(&self, name: &str, value: &str) -> String {
        format!("{}\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n", self.delimiter)
    }

    /// The span of the first field with this name.
    pub fn span_of(&self, name: &str) -> Option<Range<usize>> {
        self.fields.iter().find(|(other, _)| other == name).map(|(_, span)| span.clone())
    }

    fn read_part(&mut self, body: &[u8], part: Range<usize>) {
        let Some(length) = memmem::find(&body[part.clone()], b"\r\n\r\n") else {
            return self.is_unambiguous = false;
        };
        let (head, mut names) = (String::from_utf8_lossy(&body[part.start..][..length]), Vec::new());
        for line in head.split("\r\n") {
            let (header, value) = line.split_once(':').unwrap_or_default();
            self.is_unambiguous &= is_token(header) && !line.contains(['\r', '\n']);
            if header.eq_ignore_ascii_case("content-disposition") {
                names.push(self.parameter(value, "form-data", "name"));
            } else if header.eq_ignore_ascii_case("content-transfer-encoding") {
                self.is_unambiguous &=
                    ["binary", "8bit", "7bit"].contains(&&*value.trim().to_ascii_lowercase());
            } else {
                self.is_unambiguous &= !value.trim().to_ascii_lowercase().starts_with("multipart/");
            }
        }
        self.is_unambiguous &= names.len() == 1;
        if let Some(Some(name)) = names.into_iter().next() {
            self.fields.push((name, part.start + length + 4..part.end));
        }
    }

    /// One parameter of a header such as `form-data; name="a"`, whose first word should be `kind`.
    fn parameter(&mut self, header: &str, kind: &str, wanted: &str) -> Option<String> {
        let (first_word, mut rest) = header.split_once(';').unwrap_or((header, ""));
        let mut found = Vec::new();
        while !rest.trim().is_empty() {
            let Some((name, value, after)) = self.next_parameter(rest) else {
                self.is_unambiguous = false;
                break;
            };
            // RFC 2231 has other spellings of a name, such as `name*`.
            let (base, suffix) = name.split_at(name.find('*').unwrap_or(name.len()));
            if base.eq_ignore_ascii_case(wanted) {
                self.is_unambiguous &=
                    suffix.is_empty() && !value.contains(['%', '"', '\\']) && !value.contains("=?");
                found.extend(suffix.is_empty().then_some(value));
            }
            rest = after;
        }
        self.is_unambiguous &= found.len() == 1 && first_word.trim().eq_ignore_ascii_case(kind);
        found.into_iter().next()
    }

    /// Returns the name, the value and the text after them.
    fn next_parameter<'a>(&mut self, text: &'a str) -> Option<(&'a str, String, &'a str)> {
        let (name, rest) = text.split_once('=').filter(|(name, _)| is_token(name.trim()))?;
        let Some(quoted) = rest.trim_start().strip_prefix('"') else {
            let (value, after) = rest.split_once(';').unwrap_or((rest, ""));
            self.is_unambiguous &= !value.trim().contains(['"', ' ', '\t', ',']);
            return Some((name.trim(), value.trim().to_owned(), after));
        };
        let (mut value, mut characters, mut has_escape) = (String::new(), quoted.chars(), false);
        loop {
            match characters.next()? {
                '"' => break,
                '\\' => {
                    value.push(characters.next()?);
                    has_escape = true;
                }
                character => value.push(character),
            }
        }
        // Browsers escape nothing, so some servers end the value at an escaped quote, and read on for more parameters.
        self.is_unambiguous &=
            !has_escape || !value.contains('=') && !name.trim().eq_ignore_ascii_case("name");
        let after = characters.as_str().trim_start();
        Some((name.trim(), value, if after.is_empty() { after } else { after.strip_prefix(';')? }))
    }
}

fn is_token(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::seeded;

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn finds_the_field_among_files_that_imitate_it(
            files in prop::collection::vec(
                ("(a|; |name=model|name=\\\\\"model\\\\\"){0,4}", "(\r\n|--|b|Content-Disposition: form-data; name=\"model\"){0,8}"),
                0..3,
            ),
            position in any::<prop::sample::Index>(),
            preamble in "(note\r\n)?",
        ) {
            let mut parts: Vec<_> = files.iter().map(|(name, file)| format!("filename=\"{name}\"; name=\"file\"\r\n\r\n{file}")).collect();
            parts.insert(position.index(parts.len() + 1), "name=\"model\"\r\n\r\nwhisper-1".to_owned());
            let parts: String = parts.iter().map(|part| format!("--b0\r\nContent-Disposition: form-data; {part}\r\n")).collect();
            let body = format!("{preamble}{parts}--b0--\r\n");
            let form = Form::read(body.as_bytes(), "multipart/form-data; boundary=\"b0\"").unwrap();
            prop_assert_eq!(&body[form.span_of("model").unwrap()], "whisper-1");
            prop_assert_eq!(form.fields.len(), files.len() + 1);
            prop_assert_eq!(form.is_unambiguous, files.iter().all(|(name, _)| !name.contains('"')));
            for end in 0..body.len() {
                let form = Form::read(&body.as_bytes()[..end], "multipart/form-data; boundary=b0");
                prop_assert!(form.and_then(|form| form.span_of("model")).is_none_or(|span| &body[span] == "whisper-1"));
            }
        }
    }
}
