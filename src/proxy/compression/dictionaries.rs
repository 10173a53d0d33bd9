//! The stored texts that clients have been told to keep as dictionaries, by host.
//!
//! A text is hashed only when some client offers a hash that is not known yet, so announcing one
//! costs nothing.

use std::collections::VecDeque;
use std::sync::Arc;

use http::header::ORIGIN;
use parking_lot::Mutex;

use crate::cache::{Cache, Head, TextRef};
use crate::hash::hash;
use crate::routing::Site;
use crate::rules::dictionary::DictionaryHash;
use crate::rules::url::authority_and_target;

const MAX_HOSTS: u64 = 128;
pub(super) const MAX_PER_HOST: usize = 512;

/// The one that was last announced for the first time comes first.
type Announced = Arc<Mutex<VecDeque<Dictionary>>>;

struct Dictionary {
    text: TextRef,
    /// Only requests with the same key cookies and forwarding fields may use it. Otherwise, getting a
    /// difference would confirm a guess at another visitor's body.
    context: u64,
    hash: Option<DictionaryHash>,
}

pub(in crate::proxy) struct Dictionaries(moka::sync::Cache<u64, Announced>);

/// What is known of an offered hash.
pub(super) enum Candidate {
    Found(TextRef),
    /// This text has not been hashed yet.
    Perhaps(TextRef),
    None,
}

fn host_of(head: &Head) -> u64 {
    hash((head.secure, authority_and_target(head.key()).0))
}

impl Dictionaries {
    pub(super) fn new() -> Self {
        Self(moka::sync::Cache::new(MAX_HOSTS))
    }

    /// Whether it may be a dictionary, or be sent as a difference. One that is stored for a
    /// particular cookie or key is as good as private.
    pub(in crate::proxy) fn may_take_part(head: &Head) -> bool {
        let mut selectors = head.variant().into_iter().flat_map(|variant| &variant.0);
        head.status == 200
            && head.text.as_ref().is_some_and(|text| text.is_recodable())
            && selectors.all(|field| {
                let name = field.name.as_str();
                field.name == ORIGIN || name.starts_with("accept") || name == "available-dictionary"
            })
    }

    pub(in crate::proxy) fn announced(&self, head: &Head) {
        let Some(text) = head.text_ref() else { return };
        let announced = self.0.get_with(host_of(head), Announced::default);
        let mut announced = announced.lock();
        if announced.iter().all(|known| known.text != text) {
            announced.truncate(MAX_PER_HOST - 1);
            announced.push_front(Dictionary { text, context: head.context, hash: None });
        }
    }

    /// Clients were told of these before the restart, and an old version is never asked for again.
    pub(in crate::proxy) fn find_stored(self: &Arc<Self>, site: Arc<Site>, cache: &Arc<Cache>) {
        let dictionaries = Arc::clone(self);
        if site.has_dictionaries() {
            tokio::spawn(Arc::clone(cache).visit_heads(move |head| {
                let target = authority_and_target(head.key()).1;
                if Self::may_take_part(head)
                    && site.route_of(head.key()).rules().dictionary_for(target).is_some()
                {
                    dictionaries.announced(head);
                }
            }));
        }
    }

    /// Looks among the texts of `head`'s host and context.
    pub(super) fn find(&self, head: &Head, offered: &DictionaryHash) -> Candidate {
        let Some(announced) = self.0.get(&host_of(head)) else { return Candidate::None };
        let announced = announced.lock();
        let with = |wanted| {
            let mut usable = announced.iter().filter(|known| known.context == head.context);
            usable.find(|known| known.hash.as_ref() == wanted).map(|known| known.text)
        };
        with(Some(offered))
            .map(Candidate::Found)
            .or(with(None).map(Candidate::Perhaps))
            .unwrap_or(Candidate::None)
    }

    /// Without a hash the text is forgotten, because it has left the cache or cannot be read.
    pub(super) fn record(&self, head: &Head, text: TextRef, hash: Option<DictionaryHash>) {
        let Some(announced) = self.0.get(&host_of(head)) else { return };
        announced.lock().retain_mut(|known| {
            if known.text == text {
                known.hash = hash;
            }
            known.text != text || hash.is_some()
        });
    }
}
