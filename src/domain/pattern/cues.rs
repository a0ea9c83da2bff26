//! What the text around a gap, and the text in it, say about whether it holds data or instructions.

use super::text::{GAP, Pattern, is_unspaced, size};

/// How far from a gap to look for words.
pub(super) const NEAR_BYTES: usize = 80;

/// Labels that introduce data, not instructions.
const DATA_LABELS: &str = "article chunk code comment content context conversation data diff document email excerpt fact history input log \
    note page paragraph profile record report sentence ticket \
    knowledge memory message passage query question result review snippet source text transcript 上下文 内容 文本 文档 \
    资料 问题 文章 本文 文脈 資料 質問 コンテキスト";
const FILLERS: &str = "a about all an and any are as at be below by can for from has have here i in into is it its me my \
    not of on or our please s so that the their these this to use using was we will with you your following given current";
/// Words that address a model, wherever they are in a sentence.
const ADDRESSES: &str = "you your yourself please respond reply assistant";
/// Words that start an instruction.
const IMPERATIVES: &str = "act always analyse analyze answer assess avoid based be break check choose classify compare \
    condense consider convert create decide describe determine do draft ensure evaluate explain extract find focus follow \
    generate give given identify include keep list make never only output provide rate read refine rephrase research review \
    rewrite score select summarise summarize think translate use write";
/// A text of `SENTENCE_BYTES` may be a sentence of instructions. A text over `PASSAGE_BYTES` may be several.
const SENTENCE_BYTES: usize = 40;
const PASSAGE_BYTES: usize = 100;
/// Unrelated prompts share stock phrases, but rarely this many bytes in a row.
pub(super) const SHARED_BYTES: usize = 64;

/// What a template says about the gap that follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cue {
    None,
    /// A label, a heading, a quote or a fence sets it apart. Frameworks put both values and instructions there.
    Label,
    /// A label such as `Context:`, or a code block, says that it is data.
    Data,
}

/// Which fences are open at some point of a text.
#[derive(Clone, Copy, Default)]
pub(super) struct Fences {
    is_in_code: bool,
    is_fenced: bool,
    /// Where the first line that has not been read starts.
    line_start: usize,
}

impl Fences {
    /// Reads on to the end of `before`, from `start`. Reading from the top for each gap would take quadratic time.
    pub(super) fn advance(&mut self, before: &[u8], start: usize) {
        for end in memchr::memchr_iter(b'\n', &before[start..]).map(|at| start + at) {
            *self = Self { line_start: end + 1, ..self.with_line(&before[self.line_start..end]) };
        }
    }

    fn with_line(self, line: &[u8]) -> Self {
        let (is_in_code, is_fenced) =
            (self.is_in_code ^ line.starts_with(b"```"), self.is_fenced ^ is_fence(line));
        Self { is_in_code, is_fenced, ..self }
    }
}

impl Cue {
    /// `before` is the pattern up to the gap, and `fences` have been advanced to its end.
    pub(super) fn after(before: &[u8], fences: Fences) -> Self {
        let near = String::from_utf8_lossy(&before[before.len().saturating_sub(3 * NEAR_BYTES)..]);
        let mut lines = near.lines().rev().map(str::trim).filter(|line| !line.is_empty());
        let line = lines.next().unwrap_or_default();
        let names_data = |line: &str| words(line).iter().any(|word| is_data_label(word));
        let Fences { is_in_code, is_fenced, .. } = fences.with_line(&before[fences.line_start..]);
        if is_in_code
            || introduces_data(before)
            || is_fence(line.as_bytes()) && lines.next().is_some_and(names_data)
        {
            return Self::Data;
        }
        let opens = line.ends_with([':', '：', '=', '"', '\'', '`', '[', '(', '“', '「'])
            || line.ends_with('>') && line.rsplit('<').next().is_some_and(|tag| !tag.starts_with('/'))
            || line.starts_with('#')
            || line.contains(": ") && !near.ends_with('\n') && !line.contains(". ");
        // Data that happens to have fixed lines of its own goes on after them.
        let follows_data = || {
            let near_gaps = memchr::memrchr_iter(GAP, before).take(4);
            let mut near_gaps = near_gaps.take_while(|gap| before.len() - gap <= SENTENCE_BYTES);
            near_gaps.any(|gap| introduces_data(&before[..gap]))
        };
        if opens || is_fenced || follows_data() { Self::Label } else { Self::None }
    }
}

impl Pattern {
    /// Whether the pattern has no gaps yet, but has text after a label such as `Notes:` that may be a value.
    pub fn may_hold_data(&self) -> bool {
        let text = self.bytes().trim_ascii_end();
        !self.has_gaps()
            && memchr::memchr2_iter(b':', b'>', text)
                .any(|at| at + 1 < text.len() && introduces_data(&text[..=at]))
    }

    /// Whether `text` shares only the pattern's opening, and then has pages of text where a word was expected.
    pub fn matches_only_opening(&self, text: &[u8]) -> bool {
        let values = (self.size() < SHARED_BYTES).then(|| self.values(text)).flatten();
        values.and_then(|mut values| values.pop()).is_some_and(|last| {
            text.len() - last.end < 4 && last.len() > 4 * self.size() && !is_lead_in(&text[..last.start])
        })
    }

    /// Whether it has a label or a line of its own before or after a gap, as a form has and a chat message has not.
    pub(super) fn is_form(&self) -> bool {
        let literals = Vec::from_iter(self.literals());
        literals.windows(2).any(|around| {
            is_lead_in(around[0]) && Self::new(around[0]).letters() >= 4
                || around[1].starts_with(b"\n") && Self::new(around[1]).letters() >= 4
        })
    }

    /// Whether the fixed text speaks to a model. It knows only English, so it is never the only evidence that counts.
    pub(super) fn is_imperative(&self) -> bool {
        const BYTES_PER_SIGN: usize = 250;
        let text = self.fill(std::iter::repeat("_"));
        let text = &text[..text.floor_char_boundary(20 * BYTES_PER_SIGN)];
        let is_address = |word: &String| ADDRESSES.split(' ').any(|address| address == word);
        let sentences = text.split(['\n', '.', '!', ':']).map(words);
        let signs = sentences.filter(|words| {
            words.first().is_some_and(|first| is_imperative_word(first)) || words.iter().any(is_address)
        });
        signs.count() > text.len() / BYTES_PER_SIGN
    }
}

/// Whether the last sentences speak of data, as "Use the following context." does.
pub(super) fn announces_data(before: &[u8]) -> bool {
    let near = String::from_utf8_lossy(&before[before.len().saturating_sub(4 * NEAR_BYTES)..]);
    words(&near).iter().any(|word| is_data_label(word))
}

/// Whether `before` ends with punctuation that introduces what follows.
pub(super) fn is_lead_in(before: &[u8]) -> bool {
    [":", ": ", "\n", "：", ":\"", ": \"", ": '", ">"].iter().any(|end| before.ends_with(end.as_bytes()))
}

/// A line such as `-----` or three backticks.
pub(super) fn is_fence(line: &[u8]) -> bool {
    let line = line.trim_ascii();
    line.starts_with(b"```")
        || line.len() >= 3 && line.iter().all(|byte| *byte == line[0] && b"-=_~\"'#".contains(byte))
}

/// Whether `text` is long enough to be instructions. `before` and `after` are the text around it.
pub(super) fn is_passage(before: &[u8], text: &[u8], after: &[u8]) -> bool {
    let has = |mark: &&str| memchr::memmem::find(text, mark.as_bytes()).is_some();
    size(text) > PASSAGE_BYTES
        || size(text) >= SENTENCE_BYTES && ["\n", ". ", "? ", "! ", "。"].iter().any(has)
        || is_sentence(before, text, after)
}

/// A full sentence with no label before it is more often a prompt's task than a value.
fn is_sentence(before: &[u8], text: &[u8], after: &[u8]) -> bool {
    let stops = [".", "!", "。"].map(str::as_bytes);
    let is_complete =
        stops.iter().any(|stop| text.trim_ascii_end().ends_with(stop) || after.starts_with(stop));
    is_complete
        && (text.first().is_some_and(u8::is_ascii_uppercase) && memchr::memchr_iter(b' ', text).count() >= 3
            || text.len() >= 24 && !text[..3].is_ascii())
        && (before.is_empty()
            || before.ends_with(b"\n") && !before.trim_ascii_end().ends_with(b":")
            || stops.iter().any(|stop| before.trim_ascii_end().ends_with(stop)))
}

/// Whether `before` ends in something like `Context:`, `<document>` or `## Sources`.
pub(super) fn introduces_data(before: &[u8]) -> bool {
    if !before[before.len().saturating_sub(NEAR_BYTES)..]
        .iter()
        .any(|byte| b":>#=".contains(byte) || !byte.is_ascii())
    {
        return false;
    }
    let near = String::from_utf8_lossy(&before[before.len().saturating_sub(NEAR_BYTES)..]);
    label(&near).is_some_and(|words| words.last().is_some_and(|last| is_data_label(last)))
}

pub(super) fn is_data_label(word: &str) -> bool {
    DATA_LABELS.split(' ').any(|label| {
        if label.is_ascii() { word.trim_end_matches('s') == label } else { word.ends_with(label) }
    })
}

/// The last words of a label, a heading, a key or an opening tag at the end of `before`.
pub(super) fn label(before: &str) -> Option<Vec<String>> {
    let bare = before
        .trim_end_matches(|character: char| character.is_whitespace() || "\"'`*-[(“「".contains(character));
    let line = bare.rsplit('\n').next()?;
    let text = match line.strip_suffix([':', '：', '=']) {
        Some(text) => text.rsplit(['.', ',', ';', '{', '(', '。', '，']).next()?,
        None if line.ends_with('>') => {
            line.rsplit_once('<')?.1.split(' ').next().filter(|tag| !tag.starts_with('/'))?
        }
        None => line.strip_prefix('#').filter(|_| before[bare.len()..].contains('\n'))?,
    };
    let all = words(text);
    let phrase = all.rsplit(|word| is_filler(word)).find(|phrase| !phrase.is_empty())?;
    // A short label is used whole. For a sentence, only the last word is used.
    Some(phrase[phrase.len().saturating_sub(if all.len() <= 3 { 3 } else { 1 })..].to_vec())
}

/// The words in lower case. For a script without spaces, only the end of each run is kept.
pub(super) fn words(text: &str) -> Vec<String> {
    let all = text
        .split(|character: char| !character.is_alphanumeric())
        .filter(|word| word.chars().any(char::is_alphabetic));
    let word = |word: &str| {
        let is_run = word.chars().any(is_unspaced);
        let word = if is_run {
            tail(word.trim_end_matches(['是', '为', '叫', 'は', 'が', 'を', 'の']), 18)
        } else {
            word
        };
        word.to_lowercase().replace(|character: char| !character.is_alphanumeric(), "")
    };
    all.map(word).filter(|word| !word.is_empty()).collect()
}

pub(super) fn is_imperative_word(word: &str) -> bool {
    IMPERATIVES.split(' ').any(|verb| verb == word)
}

pub(super) fn is_filler(word: &str) -> bool {
    FILLERS.split(' ').any(|filler| filler == word)
}

pub(super) fn tail(text: &str, bytes: usize) -> &str {
    &text[text.ceil_char_boundary(text.len().saturating_sub(bytes))..]
}
