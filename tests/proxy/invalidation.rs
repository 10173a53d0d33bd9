//! Unsafe requests (RFC 9111 §4.4).

use crate::rig::*;

/// GETs are cacheable; other methods get `answer`.
fn site(answer: Script) -> Rig {
    Rig::new(move |seen| {
        if seen.method() == "GET" {
            fresh(seen.number.to_string()).header("vary", "x-team")
        } else {
            answer.clone()
        }
    })
}

#[test]
fn a_successful_unsafe_request_invalidates_every_variant() {
    for method in ["POST", "PUT", "DELETE", "PATCH", "UNHEARD-OF"] {
        let rig = site(status(204));
        let teams = || ["red", "blue"].map(|team| rig.get_with("/a", "x-team", team).is_hit());
        teams();
        rig.call(method, "/a").send();
        assert_eq!(teams(), [false, false], "{method}");
    }
}

#[test]
fn a_refused_or_safe_request_invalidates_nothing() {
    for (method, code) in [("POST", 403), ("DELETE", 500), ("OPTIONS", 200)] {
        let rig = site(status(code).header("location", "/a"));
        rig.get("/a");
        rig.call(method, "/a").send();
        assert!(rig.get("/a").is_hit(), "{method}");
    }
}

#[test]
fn location_and_content_location_are_invalidated_only_on_the_same_origin() {
    for name in ["location", "content-location"] {
        for (reference, invalidated) in [
            ("/dir/b", true),
            ("b", true),
            ("http://A.test:80/dir/b#top", true),
            ("http://b.test/dir/b", false),
        ] {
            let rig = site(status(303).header(name, reference));
            let elsewhere = Call::new(rig.address(), "GET", "/dir/b").header("host", "b.test");
            rig.get("/dir/b");
            elsewhere.send();
            rig.call("POST", "/dir/a").send();
            assert_eq!(
                (!rig.get("/dir/b").is_hit(), elsewhere.send().is_hit()),
                (invalidated, true),
                "{reference}"
            );
        }
    }
}

#[test]
fn a_fetch_that_began_before_a_write_is_not_stored_after_it() {
    let (held, gate) = Gate::pair();
    let rig = Rig::new(
        move |seen| if seen.number == 1 { fresh("old").after(&held) } else { fresh("new") },
    );
    let mut early = rig.call("GET", "/").begin();
    rig.origin.await_count(1);
    rig.call("PUT", "/").send();
    gate.open();
    assert_eq!(early.reply().detail(), "purged");
    assert_eq!(rig.get("/").text(), "new");
}

#[test]
fn a_reply_to_post_answers_get_only_if_it_names_its_own_url() {
    let rig = site(fresh("posted").header("content-location", "/own"));
    for target in ["/other", "/own"] {
        rig.call("POST", target).body("x").send();
    }
    assert_eq!([rig.get("/own").text(), rig.get("/other").text()], ["posted", "3"]);
    assert!(!rig.call("POST", "/own").body("x").send().is_hit());
}

#[test]
fn a_write_whose_reply_is_lost_invalidates_too() {
    for lost in [raw("").then_close(), raw("nonsense\r\n\r\n")] {
        let rig = site(lost);
        rig.get("/");
        assert_eq!((rig.call("POST", "/").send().status(), rig.get("/").is_hit()), (502, false));
    }
}
