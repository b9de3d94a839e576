//! The feeds in an OPML file, as feed readers export them.

use crate::broker::support::Fatal;
use crate::{FilterBuilder, Limits, Select, Subscription};
use std::path::Path;

pub(super) fn feed_urls(path: &Path, limits: &Limits) -> Result<Vec<String>, Fatal> {
    let mut builder = FilterBuilder::with_limits(limits.clone());
    let urls =
        Subscription::new("urls", "/*:opml//*:outline/@*[lower-case(local-name()) = 'xmlurl'][normalize-space()]")
            .with_select(Select::Text);
    builder.add(urls)?;
    let bytes = std::fs::read(path)?;
    let mut matcher = builder.build().matcher();
    matcher.set_format(crate::Format::Xml);
    matcher.set_lenient(true);
    let matches = matcher.match_bytes(&bytes)?;
    let urls = matches.iter().find_map(|found| found.selected()).ok_or("it has no <outline> with an xmlUrl")?;
    Ok(urls.iter().map(|url| url.trim().replacen("feed://", "http://", 1)).collect())
}
