//! Which inputs change a page, and which pages change by themselves.
//!
//! Requests for one page are grouped by the inputs that are known to matter. If a group has two
//! different bodies, `causes` looks for the inputs that explain it, and those matter too. Any other
//! input is idle if it differed often within groups, and so made no difference.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::causes::{self, Explanation};
use super::groups::{Ids, conflicts, repeats, support};
use super::sample::{InputKind, Observation};
use crate::rules::secrets::{is_secret, may_be_personal, names_a_person};

/// How many requests it takes before something counts as shown.
pub(super) const MANY: usize = 20;
/// Only the most common inputs are tried as explanations.
const MAX_CANDIDATES: usize = 64;

pub(super) struct Name<'a> {
    pub kind: InputKind,
    /// Empty if no setting could name it.
    pub text: &'a str,
    pub uses: usize,
}

pub(super) struct Evidence<'a> {
    pub names: BTreeMap<u64, Name<'a>>,
    /// With the number of requests that differed in it and got an identical body.
    pub idle: BTreeMap<u64, usize>,
    pub mattering: Ids,
    /// Inputs that would be idle, but for a page with this path that they may change.
    pub suspects: BTreeMap<u64, &'a str>,
    /// The pages whose different bodies no input is shown to explain.
    pub changing: HashSet<u64>,
    /// Replies that the origin has sent and that are not from a changing page.
    steady: Vec<&'a Observation>,
}

impl Name<'_> {
    /// The pages that such an input changes may be ones that only a single visitor has opened.
    fn may_be_login(&self) -> bool {
        is_secret(self.text)
            || (self.kind == InputKind::Cookie
                && names_a_person(self.text)
                && !self.is_analytics_cookie())
    }

    /// Scripts in the browser set these, and servers hardly ever read them. The name never makes a
    /// cookie idle. It only says where to lay the blame for a page that is different every time.
    fn is_analytics_cookie(&self) -> bool {
        const PREFIXES: [&str; 12] = [
            "_ga", "_gid", "_gcl_", "__utm", "_fbp", "_fbc", "_pk_", "_hj", "_clck", "_clsk",
            "_uet", "ajs_",
        ];
        self.kind == InputKind::Cookie
            && PREFIXES.iter().any(|prefix| self.text.starts_with(prefix))
    }
}

/// Rare inputs and possible logins. They are taken to matter from the start, and so explain what they can.
fn never_idle(names: &BTreeMap<u64, Name<'_>>) -> Ids {
    let mut by_use = Vec::from_iter(names);
    by_use.sort_by_key(|(_, name)| std::cmp::Reverse(name.uses));
    let ranked = by_use.into_iter().enumerate();
    ranked
        .filter(|(rank, (_, name))| {
            *rank >= MAX_CANDIDATES || name.uses < MANY / 2 || name.may_be_login()
        })
        .map(|(_, (&id, _))| id)
        .collect()
}

impl<'a> Evidence<'a> {
    /// `sample` is one route's.
    pub(super) fn of(sample: &[&'a Observation]) -> Self {
        let mut names = BTreeMap::new();
        for (input, text) in
            sample.iter().flat_map(|seen| seen.inputs.iter().zip(seen.names.lines()))
        {
            names.entry(input.id).or_insert(Name { kind: input.kind, text, uses: 0 }).uses += 1;
        }
        let replies: Vec<_> = sample
            .iter()
            .copied()
            .filter(|seen| !seen.is_bypassed && seen.digest().is_some())
            .collect();
        let mut evidence = Self {
            mattering: never_idle(&names),
            names,
            idle: BTreeMap::new(),
            suspects: BTreeMap::new(),
            changing: conflicts(&replies, |_| true).0.iter().map(|seen| seen.page).collect(),
            steady: Vec::new(),
        };
        evidence.explain_differences(&replies);
        let (unsteady, steady) = replies
            .into_iter()
            .partition::<Vec<_>, _>(|seen| evidence.changing.contains(&seen.page));
        let (mut idle, doubtful) =
            (support(&steady, &evidence.mattering), evidence.doubtful_in(&unsteady));
        idle.retain(|id, count| {
            *count >= MANY && !evidence.names[id].text.is_empty() && !doubtful.contains(id)
        });
        evidence.suspects.retain(|id, _| idle.remove(id).is_some());
        Self { idle, steady, ..evidence }
    }

    /// The busiest pages go first. What they show to matter then explains pages with few requests.
    fn explain_differences(&mut self, replies: &[&'a Observation]) {
        let mut by_page = BTreeMap::<u64, Vec<&Observation>>::new();
        for &seen in replies.iter().filter(|seen| !self.changing.contains(&seen.page)) {
            by_page.entry(seen.page).or_default().push(seen);
        }
        let mut pages = Vec::from_iter(by_page.into_values());
        pages.sort_by_key(|page| std::cmp::Reverse(page.len()));
        // A page that is unclear at first may be explained by what a later one shows.
        pages.retain(|page| match self.explain(page) {
            Explanation::Clear(causes) => {
                self.mattering.extend(causes);
                false
            }
            Explanation::Unclear(_) => true,
        });
        for page in pages {
            match self.explain(&page) {
                Explanation::Clear(causes) => self.mattering.extend(causes),
                Explanation::Unclear(mut suspects) => {
                    suspects.retain(|id| !self.names[id].is_analytics_cookie());
                    self.suspects.extend(suspects.into_iter().map(|id| (id, &*page[0].path)));
                    self.changing.insert(page[0].page);
                }
            }
        }
    }

    fn explain(&self, page: &[&Observation]) -> Explanation {
        let repeats_needed = |id| if self.names[&id].is_analytics_cookie() { MANY / 4 } else { 1 };
        causes::of_differences(page, &self.mattering, repeats_needed)
    }

    /// A changing page that is cached cannot be bypassed without loss. So each input that selects it
    /// must be shown to be idle on that very page.
    fn doubtful_in(&self, unsteady: &[&Observation]) -> Ids {
        let mut by_page = HashMap::<u64, Vec<&Observation>>::default();
        for &seen in unsteady.iter().filter(|seen| seen.storing.stated_lifetime > Some(0)) {
            by_page.entry(seen.page).or_default().push(seen);
        }
        let mut doubtful = Ids::new();
        for replies in by_page.values() {
            let shown = support(replies, &self.mattering);
            let selecting = replies.iter().flat_map(|seen| {
                seen.inputs
                    .iter()
                    .filter(|input| input.kind != InputKind::Cookie || seen.varies_on_cookie)
            });
            doubtful.extend(selecting.map(|input| input.id).filter(|id| !shown.contains_key(id)));
        }
        doubtful
    }

    /// How many of the replies that `counts` were the same as an earlier one.
    pub(super) fn repeats(&self, counts: impl Fn(&Observation) -> bool) -> usize {
        let replies: Vec<_> = self.steady.iter().copied().filter(|seen| counts(seen)).collect();
        repeats(&replies, |id| self.mattering.contains(&id))
    }

    /// Whether it is a cookie that selects among a few pages for many visitors, as one for a
    /// currency does. Its pages are then nobody's own.
    pub(super) fn has_few_shared_values(&self, id: u64) -> bool {
        const FEW: usize = 12;
        let name = &self.names[&id];
        let mut visitors = HashMap::<u64, HashSet<u64>>::default();
        for seen in &self.steady {
            let Some(input) = seen.inputs.iter().find(|input| input.id == id) else { continue };
            let cookies = seen.inputs.iter().filter(|other| other.kind == InputKind::Cookie);
            let visitor = cookies.fold(0, |so_far, cookie| so_far ^ cookie.value);
            if !input.is_short {
                return false;
            }
            visitors.entry(input.value).or_default().insert(visitor);
        }
        let is_shared = visitors.values().all(|visitors| visitors.len() >= 3);
        let is_choice =
            name.kind == InputKind::Cookie && !name.text.is_empty() && !may_be_personal(name.text);
        is_choice && is_shared && name.uses >= MANY && (1..=FEW).contains(&visitors.len())
    }
}
