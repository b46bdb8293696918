//! Turns the text of a flag or a variable into a value, and finds what a mistyped word meant.

use serde_json::Value;

use super::catalog::Kind;
use crate::api;

const ON: [&str; 4] = ["true", "on", "yes", "1"];
const OFF: [&str; 4] = ["false", "off", "no", "0"];

pub(super) fn parse(kind: Kind, text: &str) -> Result<Value, String> {
    let items = || text.split(',').map(str::trim).filter(|item| !item.is_empty());
    match kind {
        Kind::Text(_) | Kind::Choice(_) | Kind::Path | Kind::Secret => Ok(text.into()),
        Kind::List(_) => Ok(items().collect()),
        Kind::Pairs => pairs(items()),
        Kind::Number => (text.trim().parse::<u64>().map(Value::from))
            .map_err(|_| format!("{text:?} is not a whole number from 0 up")),
        Kind::Switch => match text.trim().to_lowercase().as_str() {
            word if ON.contains(&word) => Ok(true.into()),
            word if OFF.contains(&word) => Ok(false.into()),
            _ => Err(not_one_of(text, &["true", "false"])),
        },
        Kind::Versions => match items().map(str::parse).collect::<Result<Vec<u8>, _>>() {
            Ok(numbers) if numbers.len() == 3 => Ok(numbers.into()),
            _ => Err(format!("{text:?} is not three numbers from 0 to 255, such as 2,5,5")),
        },
    }
}

pub(super) fn pairs<'a>(texts: impl Iterator<Item = &'a str>) -> Result<Value, String> {
    texts.map(api::parse_tag).collect()
}

pub(super) fn not_one_of(word: &str, choices: &[&str]) -> String {
    let meant: &str = nearest(word, choices.iter().map(|choice| (*choice, *choice))).0;
    format!("{word:?} is not one of {}; did you mean `{meant}`?", choices.join(", "))
}

/// Of the candidates, each a spelling and its meaning, the meaning nearest to `word`, and how many
/// edits away that is. Case does not count.
pub(super) fn nearest<T>(
    word: &str,
    candidates: impl Iterator<Item = (impl AsRef<str>, T)>,
) -> (T, usize) {
    let word: String = word.to_lowercase();
    let distance = |spelling: &str| strsim::osa_distance(&word, &spelling.to_lowercase());
    candidates
        .map(|(spelling, meaning)| (meaning, distance(spelling.as_ref())))
        .min_by_key(|(_, distance)| *distance)
        .expect("there are always candidates")
}
