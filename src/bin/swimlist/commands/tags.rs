//! `tags`: lists and changes the agent's tags.

use std::collections::BTreeMap;

use hyper::Method;

use super::Output;
use crate::api::{Tags, parse_tag};
use crate::client::Client;
use crate::failure::Failure;
use crate::text::{self, plain};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Tags to set, until the agent restarts
    #[arg(value_name = "KEY=VALUE", value_parser = parse_tag)]
    set: Vec<(String, String)>,
    /// A tag to remove; repeatable
    #[arg(long, value_name = "KEY")]
    remove: Vec<String>,
}

/// Refuses a key that is given with two values, since a tag has one.
pub(super) fn one_value_each(pairs: &[(String, String)]) -> Result<Tags, Failure> {
    let tags: Tags = pairs.iter().cloned().collect();
    match pairs.iter().find(|(key, value)| tags[key] != *value) {
        Some((key, _)) => Err(Failure::Usage(format!("the tag {key:?} is given twice; keep one"))),
        None => Ok(tags),
    }
}

pub(super) async fn tags(args: Args, client: &Client, output: Output) -> Result<(), Failure> {
    let set: Tags = one_value_each(&args.set)?;
    if let Some(key) = args.remove.iter().find(|key| set.contains_key(*key)) {
        return Err(Failure::Usage(format!("the tag {key:?} is both set and removed; keep one")));
    }
    let (removals, settings) = (
        args.remove.into_iter().map(|key| (key, None)),
        set.into_iter().map(|(key, value)| (key, Some(value))),
    );
    let changes: BTreeMap<String, Option<String>> = removals.chain(settings).collect();
    let tags: Tags = match changes.is_empty() {
        true => client.get("/v1/tags").await?,
        false => client.json(Method::PATCH, "/v1/tags", text::json(&changes).into()).await?,
    };
    if output.json {
        return output.done(&tags);
    }
    output.table(&Vec::from_iter(tags), ["KEY", "VALUE"], |(key, value)| [plain(key), plain(value)])
}
