//! A run gets nothing, not even a gap, that a member in its reach had delivered over a second before its start.

use std::{ops::Range, time::Duration};

use super::{Checker, Excuse, Promise, gaps::records_of, links::quality};
use crate::{
    protocol::{Order, Time},
    sim::history::{Act, Diary, MessageId},
};

const TOLERANCE: Duration = Duration::from_secs(1);
/// With more loss, a few pings in a row may fail, and a member then counts as out of reach.
const MAX_LOSS: f64 = 0.1;

impl Checker<'_> {
    pub(super) fn check_start(&mut self, run: usize) {
        let diary = &self.history.diaries[run];
        // For each origin, when the run first made anything of it. Its start mark is settled by then.
        let mut begun = vec![Time::NEVER; self.history.diaries.len()];
        for &(at, act) in &diary.acts {
            let (origin, first, last) = match act {
                Act::Published => continue,
                Act::Delivered { message, .. } => (message.origin, message.seq, message.seq),
                Act::Gap { origin, first, last } => (origin, first, last),
            };
            let [Some(from), Some(to)] = [first, last].map(|seq| self.find(MessageId { origin, seq })) else {
                continue;
            };
            let begun = &mut begun[origin as usize];
            *begun = at.min(*begun);
            // To date the latest of the old messages is to date them all.
            let is_old = |&found: &usize| self.messages[found].first_delivered + TOLERANCE < diary.started;
            let Some(old) = (from..=to).rfind(is_old) else { continue };
            let is_gap = matches!(act, Act::Gap { .. });
            let witness = self.witness(diary, self.messages[from].id, *begun, is_gap);
            let how = witness.map(|witness| format!("run {witness} had delivered it"));
            if let Some(how) =
                how.or_else(|| (is_gap && at == *begun).then(|| self.dating_of(run, old, old == to, at))?)
            {
                let what = format!("got {act:?} from before its start at {at}, though {how}");
                return self.report(Promise::FromItsStart, run, what);
            }
            self.verdict.excuses.extend(is_gap.then_some(Excuse::Undated));
        }
    }

    /// A member that had delivered a message well before a run's start, and was in its reach from then `until` a time. It
    /// can date lost messages exactly only for as long as it would retain them, so for a gap the run must have met it by then.
    fn witness(&self, run: &Diary, id: MessageId, until: Time, is_gap: bool) -> Option<usize> {
        self.history.diaries.iter().position(|member| {
            let is_early = |at: Time| at.max(member.joined.unwrap_or(Time::NEVER)) + TOLERANCE < run.started;
            self.is_in_reach(run, member, run.started..until)
                && (!is_gap || run.met(member) < run.started + member.retain)
                && member.deliveries().any(|(at, delivered)| delivered == id && is_early(at))
        })
    }

    /// How `run` could have dated a message by `at`, if it could. The date travels with its records.
    /// Its origin knows it roughly for longer, which is enough to keep a gap from lying wholly before the start.
    fn dating_of(&mut self, run: usize, found: usize, ends_the_gap: bool, at: Time) -> Option<String> {
        let message = self.messages[found].clone();
        let (diary, origin) = (&self.history.diaries[run], &self.history.diaries[message.id.origin as usize]);
        // Under total order the start is settled once, for the cuts, and the origin may have been away just then.
        let was_away = self.terms.order == Order::Total && diary.view_of(origin).changes().nth(1).is_some();
        if ends_the_gap && origin.stopped.is_none() && diary.view_of(origin).is_on(at) && !was_away {
            return Some("its origin was in reach".into());
        }
        let last = records_of(&message).next_back().filter(|_| !self.terms.gaps_allowed)?;
        self.chances.excuse(run, last, at).err().filter(|_| !self.has_unknown_holder(run, &message, at))
    }

    /// Whether a run knew a member by the end of a time, and the two had a sound link throughout.
    fn is_in_reach(&self, run: &Diary, member: &Diary, during: Range<Time>) -> bool {
        let weather = &self.history.weather;
        let changes = weather.changes().chain(member.frozen.changes()).chain(run.frozen.changes());
        let mut times = changes.filter(|at| during.contains(at)).chain([during.start, during.end]);
        let is_sound = |at| {
            let weather = weather
                .at(at)
                .filter(|weather| weather.stragglers == 0.0 && weather.conditions.loss <= MAX_LOSS);
            member.is_awake(at)
                && run.is_awake(at)
                && weather.is_some_and(|weather| quality(weather, run.host, member.host) == 1.0)
        };
        run.view_of(member).is_on(during.end) && times.all(is_sound)
    }
}
