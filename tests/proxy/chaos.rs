//! Many clients, a small cache and a hostile origin, under every policy.
//!
//! The seed fixes what each client asks and how the origin treats its nth request; the threads
//! add their own order. `LARDER_TEST_SEED` and `LARDER_TEST_ROUNDS` make other and longer runs.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;

use crate::rig::*;

pub const PAGES: usize = 24;
const CLIENTS: u64 = 8;

/// The origin's truth, and how much of it the cache has been told.
#[derive(Default)]
pub struct World {
    versions: [AtomicU64; PAGES],
    /// No request begun from now on may get a version below this.
    floors: [AtomicU64; PAGES],
}

/// Every part of a body says which page and version it is, and whom it is for.
fn body(page: usize, version: u64, audience: &str) -> Vec<u8> {
    let length = [60, 3_000, 70_000, 9_000, 150_000, 600_000]
        [(page + version as usize) % if page < 20 { 5 } else { 6 }];
    let line = format!("{page} {version} {audience}\n");
    line.repeat(length / line.len()).into_bytes()
}

/// A quarter of the pages vary by team, and a quarter are private for some users.
fn audience(page: usize, user: u64) -> String {
    match page % 4 {
        1 => format!("team-{}", user % 3),
        2 if user.is_multiple_of(2) => format!("user-{user}"),
        _ => "all".into(),
    }
}

impl World {
    pub fn answer(&self, seen: &Seen, seed: u64) -> Script {
        let mut random = Rng::with_seed(seed ^ seen.number as u64);
        let page: usize = seen.target().rsplit('/').next().unwrap().parse().unwrap();
        if seen.method() == "POST" {
            return ok((self.versions[page].fetch_add(1, SeqCst) + 1).to_string());
        }
        let version = self.versions[page].fetch_add(u64::from(random.u8(..8) == 0), SeqCst);
        let audience = audience(page, seen.header("x-user").unwrap().parse().unwrap());
        let (tag, body) = (format!("\"{version}-{audience}\""), body(page, version, &audience));
        let length = body.len();
        let script = if seen.header("if-none-match") == Some(&tag) {
            status(304)
        } else {
            ok(body).chunked_if(random.bool())
        };
        let script = match page % 4 {
            1 => script.header("vary", "x-team").cache_control("max-age=20"),
            2 if audience == "all" => script.header("vary", "cookie").cache_control("max-age=20"),
            2 => script.cache_control(["private, max-age=20", "no-store"][random.usize(..2)]),
            3 => script.cache_control("max-age=3, stale-while-revalidate=20, stale-if-error=60"),
            _ => script.cache_control("max-age=10"),
        };
        let script = script.header("etag", &tag).header("surrogate-key", &format!("page-{page}"));
        match random.u8(..100) {
            _ if seen.header("if-none-match") == Some(&tag) => script,
            0..5 => script.cut_at(random.usize(..length)),
            5 => script.stalling_at(random.usize(..length)),
            6 => raw("").stalling_at(0),
            7..9 => raw("").then_close(),
            9..12 => status(503),
            _ => script,
        }
    }

    /// Changes a page, has the cache told by `tell`, and from then on accepts nothing older.
    pub fn change(&self, page: usize, tell: impl FnOnce() -> bool) {
        let version = self.versions[page].fetch_add(1, SeqCst) + 1;
        if tell() {
            self.floors[page].fetch_max(version, SeqCst);
        }
    }

    /// Makes one request, and checks the reply if one comes whole. Returns whether it did.
    pub fn visit(&self, to: std::net::SocketAddr, user: u64, random: &mut Rng) -> bool {
        let page = random.usize(..PAGES).min(random.usize(..PAGES + PAGES / 2));
        let mut call = Call::new(to, "GET", &format!("/page/{page}")).header("host", "a.test");
        call = call.header("x-user", &user.to_string()).header("x-team", &(user % 3).to_string());
        if user.is_multiple_of(2) {
            call = call.header("cookie", &format!("id={user}"));
        }
        let style = random.u8(..20);
        call = match style {
            0 | 1 => call.header("range", "bytes=7-"),
            2 => call.header("cache-control", "no-cache"),
            _ => call,
        };
        let floor = self.floors[page].load(SeqCst);
        let Some(mut client) = call.try_begin().filter(|_| style != 3) else { return false };
        let Some(reply) =
            client.try_reply().ok().filter(|reply| !(502..=504).contains(&reply.status()))
        else {
            return false;
        };
        let version: u64 =
            reply.header("etag").unwrap()[1..].split('-').next().unwrap().parse().unwrap();
        let skipped = if reply.status() == 206 { 7 } else { 0 };
        let context =
            format!("page {page} for user {user}: {} {:?}", reply.start_line, reply.headers);
        assert!(reply.status() == 200 || (reply.status() == 206 && style < 2), "{context}");
        assert!(
            reply.body == body(page, version, &audience(page, user))[skipped..],
            "wrong body, {context}"
        );
        assert!(
            version >= floor,
            "version {version} came back after {floor} was published, {context}"
        );
        true
    }
}

pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

fn settings(disk: &str, policy: &str, capacity: &str) -> String {
    format!(
        "{disk}cache.policy = '{policy}'\ncache.capacity = '{capacity}'\ncache.max_object_size = '200KB'\norigin.timeout = '150ms'"
    )
}

fn act(rig: &Rig, disk: &str, policy: &str, world: &World, random: &mut Rng) {
    let page = random.usize(..PAGES);
    let purge = |json: String| world.change(page, || rig.purge(&json).status() == 200);
    match random.u8(..16) {
        0..6 => rig.advance(random.u64(..8)),
        6 | 7 => purge(format!(r#"{{"url": "http://a.test/page/{page}"}}"#)),
        8 | 9 => purge(format!(r#"{{"tag": "page-{page}"}}"#)),
        10 => purge(format!(r#"{{"prefix": "/page/{page}"}}"#)),
        11 if random.u8(..4) == 0 => purge(r#"{"all": true}"#.into()),
        11 => drop(rig.purge(&format!(r#"{{"tag": "page-{page}", "soft": true}}"#))),
        12 => {
            let kinds = larder::internals::KINDS;
            rig.reload(&settings(disk, kinds[random.usize(..kinds.len())].name, "300KB"));
            rig.reload(&settings(disk, policy, "700KB"));
        }
        _ => {
            world.change(page, || rig.call("POST", &format!("/page/{page}")).send().status() == 200)
        }
    }
}

#[test]
fn every_completed_body_is_one_version_that_its_client_may_see() {
    let rounds = setting("LARDER_TEST_ROUNDS", 80);
    for (index, kind) in larder::internals::KINDS.iter().enumerate() {
        let (seed, world) =
            (setting("LARDER_TEST_SEED", 9111) + ((index as u64) << 32), Arc::<World>::default());
        let origin_world = Arc::clone(&world);
        // Every other policy runs on a small disk as well.
        let folder = tempfile::tempdir().unwrap();
        let disk = format!(
            "disk = {{ path = '{}', capacity = '2MB', policy = '{}' }}\n",
            folder.path().display(),
            kind.name
        );
        let disk = if index % 2 == 0 { &disk } else { "" };
        let rig = Rig::with(&settings(disk, kind.name, "700KB"), move |seen| {
            origin_world.answer(seen, seed)
        });
        let completed: usize = std::thread::scope(|scope| {
            let client = |user: u64| {
                let (rig, world, mut random) = (&rig, &world, Rng::with_seed(seed + user));
                let mut round = move || {
                    if random.u8(..6) == 0 {
                        act(rig, disk, kind.name, world, &mut random);
                    }
                    world.visit(rig.address(), user, &mut random)
                };
                scope.spawn(move || (0..rounds).filter(|_| round()).count())
            };
            (0..CLIENTS)
                .map(client)
                .collect::<Vec<_>>()
                .into_iter()
                .map(|thread| thread.join().unwrap())
                .sum()
        });
        rig.await_calm();
        let stats = rig.server.stats();
        assert!(
            completed as u64 > rounds * CLIENTS / 2
                && stats.hits > 0
                && stats.bytes <= stats.capacity,
            "{}: {completed}, {stats:?}",
            kind.name
        );
    }
}
