//! The filters that select which members a query is for.
//!
//! Filters are untrusted input. Matching a regular expression takes time proportional to its
//! compiled size times the tag's length, so one query's expressions share a limit on that size.

use regex::bytes::{Regex, RegexBuilder};

use super::codec::{Blob, Text};
use super::message::{Body, TagFilter};
use super::re2;
use crate::Member;

const MAX_FILTERS: usize = 16;
const MAX_EXPRESSION_LEN: usize = 1024;
const MAX_COMPILED_BYTES: usize = 256 << 10;
const MAX_NESTING: u32 = 64;

/// A query's compiled filters. A member must pass all of them.
#[derive(Debug)]
pub(super) struct Filters(Vec<Filter>);

#[derive(Debug)]
enum Filter {
    Names(Vec<Text>),
    Tag(String, Regex),
}

impl Filters {
    pub(super) fn compile(filters: &[Blob]) -> Result<Filters, String> {
        if filters.len() > MAX_FILTERS {
            return Err(format!("it has {} filters, and can have {MAX_FILTERS}", filters.len()));
        }
        let compile = |Blob(bytes): &Blob| {
            if let Ok(names) = Vec::<Text>::decode(bytes) {
                return Ok(Filter::Names(names));
            }
            let TagFilter { tag, expr } =
                TagFilter::decode(bytes).map_err(|error| format!("a filter: {error}"))?;
            if expr.0.len() > MAX_EXPRESSION_LEN {
                return Err(format!("the expression for the tag {:?} is too long", tag.0));
            }
            match compile_expression(&expr.0, MAX_COMPILED_BYTES / filters.len()) {
                Ok(regex) => Ok(Filter::Tag(tag.0, regex)),
                Err(error) => Err(format!("the expression {:?}: {error}", expr.0)),
            }
        };
        filters.iter().map(compile).collect::<Result<_, _>>().map(Filters)
    }

    pub(super) fn matches(&self, member: &Member) -> bool {
        self.0.iter().all(|filter| match filter {
            Filter::Names(names) => names.iter().any(|name| name.0 == member.name()),
            Filter::Tag(key, regex) => regex.is_match(tag_for_serf(member, key).as_bytes()),
        })
    }
}

fn compile_expression(expression: &str, size_limit: usize) -> Result<Regex, String> {
    let mut builder = RegexBuilder::new(&re2::translate(expression)?);
    builder.size_limit(size_limit).dfa_size_limit(size_limit).nest_limit(MAX_NESTING);
    // The lines before the last quote the translation, which the user has never seen.
    let last_line = |text: String| text.rsplit("error: ").next().unwrap_or_default().to_owned();
    builder.build().map_err(|error| last_line(error.to_string()))
}

/// Serf takes a missing tag as empty, and metadata that is not tags as the tag `role`.
fn tag_for_serf<'a>(member: &'a Member, key: &str) -> &'a str {
    let as_role = || str::from_utf8(member.meta()).ok().filter(|_| key == "role");
    member.tag(key).or_else(as_role).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn compile(expression: &str, copies: usize) -> Result<Filters, String> {
        let filter = TagFilter { tag: "t".into(), expr: expression.into() };
        Filters::compile(&vec![Blob(filter.encode()); copies])
    }

    #[test]
    fn expressions_that_would_be_slow_are_refused() {
        assert!(compile("^(a|b)*[0-9a-f]{32}$", 16).is_ok() && compile("a{1000}", 1).is_ok());
        assert!(compile("(((?:){1000}){1000}){1000}", 1).is_ok(), "it compiles to nothing");
        let nested = format!("{}a{}", "(".repeat(100), ")".repeat(100));
        for (expression, copies, cause) in [
            ("a{1000}", 16, "size limit"),
            ("((a{1000}){1000}){1000}", 1, "size limit"),
            (&nested, 1, "nest"),
            (&"a".repeat(2000), 1, "too long"),
            ("a", 17, "17 filters"),
        ] {
            let error = compile(expression, copies).unwrap_err();
            assert!(error.contains(cause), "{expression}: {error}");
        }
    }
}
