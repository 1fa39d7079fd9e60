//! `rumord sim --campaign`.

use std::{collections::BTreeMap, ops::Range, panic};

use serde_json::json;

use super::Progress;
use crate::{
    cli::{Outcome, terminal},
    sim::campaign::{self, Failure},
};

const FINDINGS_SHOWN: usize = 10;

pub(super) fn run(seeds: Range<u64>, as_json: bool) -> Outcome {
    let count = seeds.end - seeds.start;
    let mut progress = Progress::new(count);
    let (mut deliveries, mut failed, mut limits) = (0, Vec::new(), BTreeMap::<_, Vec<_>>::new());
    for (done, seed) in (1..).zip(seeds) {
        let panicked = |_| Err(Failure { findings: vec!["a node panicked".into()], story: Vec::new() });
        match panic::catch_unwind(|| campaign::run(seed)).unwrap_or_else(panicked) {
            Ok(pass) => {
                deliveries += pass.deliveries;
                pass.limits.into_iter().for_each(|limit| limits.entry(limit).or_default().push(seed));
            }
            Err(Failure { findings, story }) => {
                failed.push(seed);
                let (story, shown) = if count == 1 { (&story[..], FINDINGS_SHOWN) } else { (&[][..], 1) };
                progress.bar.suspend(|| {
                    story.iter().for_each(|line| terminal::note(line));
                    findings
                        .iter()
                        .take(shown)
                        .for_each(|finding| terminal::note(&format!("seed {seed}: {finding}")));
                    terminal::note(&format!("  replay: {}", campaign::replay_command(seed)));
                });
            }
        }
        progress.set(done);
    }
    drop(progress);
    if as_json {
        terminal::print_json(
            &json!({ "seeds": count, "deliveries": deliveries, "failed": failed, "limits": limits }),
        )?;
    } else {
        terminal::print(&format!(
            "{count} seeds, {deliveries} deliveries checked, {} failed\n",
            failed.len()
        ))?;
        for (limit, seeds) in limits {
            terminal::print(&format!("{} ran into a stated limit: {limit}\n", seeds.len()))?;
        }
    }
    if failed.is_empty() { Ok(()) } else { Err(format!("{} seeds broke a promise", failed.len()).into()) }
}
