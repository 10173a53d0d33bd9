//! `larder advise`.

use fastrand::Rng;

use crate::rig::*;

fn cookie<'a>(seen: &'a Seen, name: &str) -> Option<&'a str> {
    seen.header("cookie")?
        .split("; ")
        .find_map(|cookie| cookie.strip_prefix(name)?.strip_prefix('='))
}

fn parameter<'a>(target: &'a str, name: &str) -> Option<&'a str> {
    target.split(['?', '&']).find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

fn page_for(target: &str, member: Option<&str>) -> String {
    format!("{} {:?} for {member:?}", target.split('?').next().unwrap(), parameter(target, "page"))
}

/// It has no lifetimes, and a needless `Set-Cookie` and `Vary`. One cookie and one parameter matter.
fn careless_site(seen: &Seen) -> Script {
    let page = match seen.target() {
        "/clock" => ok(seen.number.to_string()),
        "/broken" => status(500),
        "/private" => ok("the same for all").cache_control("private"),
        target => ok(page_for(target, cookie(seen, "who"))),
    };
    page.header("set-cookie", &format!("seen={}", seen.number)).header("vary", "user-agent")
}

/// Returns the share of hits.
fn browse(rig: &Rig, seed: u64) -> f64 {
    const REQUESTS: usize = 1500;
    let mut random = Rng::with_seed(seed);
    let is_hit = |_: &usize| {
        let visitor = random.u32(..400);
        let member = (visitor < 8).then(|| format!("member-{visitor}"));
        let mut target = match random.u8(..100) {
            0 | 1 => "/clock".into(),
            2 => ["/broken", "/private"][random.usize(..2)].to_owned(),
            3..20 => format!("/list?page={}", random.u8(..3)),
            _ => format!("/item/{}?", random.u8(..8)),
        };
        if target.contains('?') && random.bool() {
            target += &format!("&zq={}", random.u64(..));
        }
        let who = member.as_ref().map(|name| format!("; who={name}")).unwrap_or_default();
        let cookies = if target == "/clock" {
            "trk=1".into()
        } else {
            format!("trk={visitor}; trk2=x{visitor}{who}")
        };
        let call = rig
            .call("GET", &target)
            .header("cookie", &cookies)
            .header("user-agent", &format!("browser {}", visitor % 50));
        let reply =
            if random.u8(..8) == 0 { call.header("cache-control", "max-age=0") } else { call }
                .send();
        match &*target {
            "/clock" | "/broken" | "/private" => assert!(!reply.is_hit(), "{target}"),
            _ => assert_eq!(reply.text(), page_for(&target, member.as_deref())),
        }
        reply.is_hit()
    };
    (0..REQUESTS).filter(is_hit).count() as f64 / REQUESTS as f64
}

/// The advice's settings, in the rig's spelling.
fn settings_in(advice: &str) -> String {
    let table = advice.parse::<toml::Table>().unwrap();
    assert!(table.keys().all(|name| name == "cache"), "{advice}");
    let lines = advice.lines().filter(|line| line.starts_with(char::is_alphabetic));
    lines.map(|line| format!("cache.{line}\n")).collect()
}

#[test]
fn following_the_advice_lifts_the_hit_ratio_as_predicted_and_nobody_gets_anothers_page() {
    let rig = Rig::new(careless_site);
    assert!(browse(&rig, 1) < 0.2);
    let (advice, figures) = (rig.ask(&["advise"]), rig.admin("GET", "/api/advice").send().json());
    assert_eq!(
        settings_in(&advice),
        r#"cache.default_ttl = "5m"
cache.ignore_query = ["zq"]
cache.drop_cookies = ["trk", "trk2"]
cache.remove_request_headers = ["user-agent"]
cache.strip_set_cookie = true
cache.ignore_client_reloads = true
cache.bypass_paths = ["/clock?"]
"#
    );
    assert!(!advice.contains("member-") && !figures.to_string().contains("member-"));
    rig.reload(&settings_in(&advice));
    let (after, predicted) = (browse(&rig, 2), figures["predicted_hit_ratio"].as_f64().unwrap());
    println!("predicted {predicted:.3}, got {after:.3}\n{advice}");
    assert!(after > 0.9 && (after - predicted).abs() < 0.1, "{after} against {predicted}");
    assert_eq!(settings_in(&rig.ask(&["advise"])), "");
}

fn advice_after(
    settings: &str,
    script: fn(&Seen) -> Script,
    request: impl Fn(&Rig, u32) -> Call,
) -> String {
    let rig = Rig::with(settings, script);
    (0..300).for_each(|number| drop(request(&rig, number).send()));
    rig.ask(&["advise"])
}

#[test]
fn an_input_that_changed_the_page_even_once_is_never_offered() {
    let advice = advice_after(
        "",
        |seen| {
            fresh(format!("{}", cookie(seen, "plan") == Some("gold") || seen.target() == "/?v=77"))
                .header("vary", "cookie")
        },
        |rig, n| {
            let plan = if n == 150 { "gold".into() } else { format!("plan{}", n % 40) };
            match n % 2 {
                0 => rig.call("GET", "/").header("cookie", &format!("a={n}; plan={plan}")),
                _ => rig.call("GET", &format!("/?v={n}")),
            }
        },
    );
    assert!(!advice.contains("\"plan\"") && !advice.contains("\"v\""), "{advice}");
}

#[test]
fn a_cookie_that_chooses_among_few_pages_joins_the_key_but_a_login_does_not() {
    let visit = |name: &'static str| {
        move |rig: &Rig, n: u32| {
            rig.call("GET", "/").header("cookie", &format!("a={n}; {name}={}", n % 3))
        }
    };
    let script = |seen: &Seen| ok(seen.header("cookie").unwrap().rsplit('=').next().unwrap());
    assert!(advice_after("", script, visit("currency")).contains("key_cookies = [\"currency\"]"));
    for name in ["session", "tenant", "email", "mycart"] {
        assert_eq!(settings_in(&advice_after("", script, visit(name))), "", "{name}");
    }
    assert!(!advice_after("", |_| ok("page"), visit("user_id")).contains("\"user_id\""));
}

#[test]
fn nothing_is_advised_for_errors_private_replies_or_a_few_requests() {
    let with_cookie = |rig: &Rig, n: u32| {
        rig.call("GET", &format!("/?a={n}")).header("cookie", &format!("b={n}"))
    };
    assert_eq!(settings_in(&advice_after("", |_| status(503), with_cookie)), "");
    assert_eq!(
        settings_in(&advice_after("", |_| ok("mine").cache_control("private"), with_cookie)),
        ""
    );
    let rig = Rig::new(|_| ok("page"));
    (0..5).for_each(|n| drop(with_cookie(&rig, n).send()));
    assert!(rig.ask(&["advise"]).contains("nothing to advise"));
}

#[test]
fn a_page_that_sets_a_needed_cookie_is_kept_from_strip_set_cookie() {
    let advice = advice_after(
        "",
        |seen| {
            fresh("page")
                .header("set-cookie", if seen.target() == "/login" { "csrf=1" } else { "seen=1" })
        },
        |rig, n| rig.call("GET", if n % 10 == 0 { "/login" } else { "/" }),
    );
    assert_eq!(
        settings_in(&advice),
        "cache.strip_set_cookie = true\ncache.bypass_paths = [\"/login?\"]\n"
    );
}

#[test]
fn advice_names_its_route_keeps_present_values_and_notices_uncompressed_text() {
    let advice = advice_after(
        "[[route]]\nname = 'shop'\npath = '/shop'\nignore_query = 'utm_*'\ncompress = false",
        |_| fresh("text ".repeat(400)).header("content-type", "text/html"),
        |rig, n| rig.call("GET", &format!("/shop?ref={n}")).header("accept-encoding", "gzip"),
    );
    let expected: toml::Table =
        "[[route]]\nname = 'shop'\nignore_query = ['ref', 'utm_*']\ncompress = true"
            .parse()
            .unwrap();
    assert_eq!(advice.parse::<toml::Table>().unwrap(), expected);
}

#[test]
fn a_cache_that_is_too_small_is_told_so() {
    let (rig, mut random) =
        (Rig::with("cache.capacity = '200KiB'", |_| fresh(pattern(4000))), Rng::with_seed(1));
    (0..2500).for_each(|_| drop(rig.get(&format!("/{}", random.u8(..80)))));
    assert_eq!(settings_in(&rig.ask(&["advise"])), "cache.capacity = \"400KiB\"\n");
}

/// `/own` has a page for each request, and the others never change.
fn one_personal_page(seen: &Seen) -> Script {
    ok(if seen.target().starts_with("/own") { seen.number.to_string() } else { "page".into() })
}

#[test]
fn a_page_that_is_different_every_time_is_excepted_and_spoils_no_other_advice() {
    for every in [20, 100] {
        let advice = advice_after("", one_personal_page, |rig, n| {
            let path = if n % every == 0 { "/own" } else { "/" };
            rig.call("GET", path).header("cookie", &format!("_ga={}; _ga_X={n}", n % 7))
        });
        assert_eq!(
            settings_in(&advice),
            "cache.default_ttl = \"5m\"\ncache.drop_cookies = [\"_ga\", \"_ga_X\"]\ncache.bypass_paths = [\"/own?\"]\n"
        );
    }
}

#[test]
fn an_input_that_may_select_one_page_is_not_offered_though_another_could_take_the_blame() {
    let by_visitor =
        |seen: &Seen| ok(if seen.target().starts_with("/own") { seen.target() } else { "page" });
    // Each visitor opens the page once, or twice.
    for visit in [5, 10] {
        let advice = advice_after("", by_visitor, |rig, n| {
            let (path, visitor) = (if n % 5 == 0 { "/own" } else { "/" }, n / visit);
            rig.call("GET", &format!("{path}?ref={visitor}"))
                .header("cookie", &format!("_ga={visitor}; who={visitor}"))
        });
        assert!(!advice.contains("\"ref\"") && !advice.contains("\"who\""), "{advice}");
        assert!(advice.contains("Some pages are not understood"), "{advice}");
    }
}

#[test]
fn a_lifetime_is_never_advised_without_an_exception_for_a_login_by_header() {
    let advice = advice_after(
        "",
        |seen| ok(seen.header("x-api-key").unwrap_or("page")),
        |rig, n| match n % 5 {
            0 => rig
                .call("GET", &format!("/orders/{}", n % 3))
                .header("x-api-key", &format!("key{}", n % 3)),
            _ => rig.call("GET", "/"),
        },
    );
    assert_eq!(
        settings_in(&advice),
        "cache.default_ttl = \"5m\"\ncache.bypass_headers = [\"x-api-key\"]\n"
    );
}

#[test]
fn misses_that_only_the_origin_can_mend_are_named_without_a_setting() {
    let sessions = advice_after(
        "",
        |_| ok("page"),
        |rig, n| rig.call("GET", "/").header("cookie", &format!("connect.sid={}", n / 4)),
    );
    assert!(sessions.contains("connect.sid") && settings_in(&sessions).is_empty(), "{sessions}");
    let file = |seen: &Seen| {
        let reply = if seen.header("if-none-match").is_some() { status(304) } else { ok("file") };
        reply.cache_control("public, max-age=0").header("etag", "\"1\"")
    };
    let files = advice_after("", file, |rig, _| rig.call("GET", "/a.css"));
    assert!(files.contains("# force_ttl") && settings_in(&files).is_empty(), "{files}");
}
