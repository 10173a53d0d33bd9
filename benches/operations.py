#!/usr/bin/env python3
"""Check under load that reloads and a failing origin lose no request, and that purges stall none.

    benches/operations.py --bin target/release/larder

Needs Debian's nginx and wrk. All traffic stays on loopback.
"""

import argparse
import contextlib
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

from servers import metric, number, post, running, site, wrk


def reload_and_lose_an_origin(home: Path, binary: str) -> bool:
    """Half the requests pass to the origins; each reload changes policy and rebuilds the pools."""
    with contextlib.ExitStack() as stack, contextlib.ExitStack() as doomed:
        origins = [owner.enter_context(running("origin", home, None, 0, None, "/1k")) for owner in (stack, doomed)]
        flags = " ".join(f"--origin 127.0.0.1:{origin.port}" for origin in origins)
        proxy = stack.enter_context(running("larder", home, None, 0, binary, "/1k", flags=flags))
        file = next(home.glob("larder*/larder.toml"))
        text = file.read_text()
        request = "wrk.format(nil, n % 2 == 0 and '/private/1k' or '/1k?' .. math.random(50000))"
        load = stack.enter_context(
            subprocess.Popen(wrk(proxy.port, home, request, 64, 12), stdout=subprocess.PIPE, text=True)
        )
        for second in range(11):
            time.sleep(1)
            changed = text.replace("[cache]", f"[cache]\npolicy = '{('lru', 'gdsf', 's3-fifo')[second % 3]}'")
            file.write_text(changed.replace("[origin]", f"[origin]\ntimeout = {60 + second}"))
            post(proxy, "/api/reload", {})
            if second == 4:
                doomed.close()
        report = load.communicate()[0]
        lost = re.findall(r"(?:Non-2xx|Socket errors).*", report)
        requests, failures = number(r"(\d+) requests in", report), metric(proxy, "larder_origin_errors_total")
        print(
            f"11 reloads and one origin killed: {requests:.0f} requests, {failures:.0f} failed over, lost: {lost or 0}"
        )
        return not lost


def purge_a_tenth(home: Path, binary: str) -> bool:
    with contextlib.ExitStack() as stack:
        origin = stack.enter_context(running("origin", home, None, 0, None, "/1k"))
        proxy = stack.enter_context(running("larder", home, None, origin.port, binary, "/1k", flags="--capacity 4GiB"))
        quick = True
        for purge in ({"tag": "group-1"}, {"prefix": "/group/2/"}, {"tag": "group-3", "soft": True}, {"tag": "none"}):
            while metric(proxy, "larder_cache_objects") < 1e6:
                fill = f"wrk.format(nil, '/group/' .. n % 10 .. '/{time.time_ns()}-' .. n)"
                subprocess.run(wrk(proxy.port, home, fill, 16, 1), capture_output=True, check=True)
            objects = metric(proxy, "larder_cache_objects")
            with subprocess.Popen(wrk(proxy.port, home, "/1k", 8, 2), stdout=subprocess.PIPE, text=True) as hits:
                time.sleep(0.5)
                started = time.monotonic()
                purged, took = post(proxy, "/api/purge", purge)["purged"], time.monotonic() - started
                slowest = re.findall(r"Latency\s+\S+\s+\S+\s+(\S+)", hits.communicate()[0])[0]
            print(
                f"{json.dumps(purge)}: {purged} of {objects:.0f} in {took * 1000:.0f} ms; slowest hit meanwhile {slowest}"
            )
            quick &= took < 1
        return quick


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--bin", type=os.path.abspath, required=True)
    binary = parser.parse_args().bin
    with site({"1k": 1 << 10}) as home:
        return int(not all([reload_and_lose_an_origin(home, binary), purge_a_tenth(home, binary)]))


if __name__ == "__main__":
    sys.exit(main())
