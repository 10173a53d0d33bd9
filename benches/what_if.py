#!/usr/bin/env python3
"""Compare the live what-if estimates with `larder simulate` on the same traffic.

    benches/what_if.py --bin target/release/larder --capacity 30000000 cdn.trace.gz

Plays a `time id size` trace through the proxy on loopback, then replays the proxy's access log.
"""

import argparse
import contextlib
import gzip
import http.client
import json
import os
import subprocess
import tempfile
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from servers import get, running


class Origin(BaseHTTPRequestHandler):
    """Answers /ID/SIZE with that many bytes."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        size = int(self.path.rsplit("/", 1)[1])
        head = f"HTTP/1.1 200 OK\r\nCache-Control: max-age=86400\r\nContent-Length: {size}\r\n\r\n"
        self.wfile.write(head.encode() + bytes(size))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trace", type=Path)
    parser.add_argument("--bin", type=os.path.abspath, required=True)
    parser.add_argument("--capacity", type=int, required=True)
    args = parser.parse_args()
    rows = [line.split() for line in gzip.decompress(args.trace.read_bytes()).decode().splitlines()]
    # The estimates are about cacheable requests, so objects above the size limit are left out.
    paths = [f"/{name}/{size}" for _, name, size in rows if int(size) <= args.capacity // 8]
    with tempfile.TemporaryDirectory() as scratch, ThreadingHTTPServer(("127.0.0.1", 0), Origin) as origin:
        threading.Thread(target=origin.serve_forever, daemon=True).start()
        log = Path(scratch) / "access.log"
        flags = f"--capacity {args.capacity} --access-log {log}"
        with running("larder", Path(scratch), None, origin.server_port, args.bin, "/probe/1", flags=flags) as proxy:
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", proxy.port, timeout=10)) as link:
                for path in paths:
                    link.request("GET", path)
                    link.getresponse().read()
                time.sleep(0.2)
            estimates = json.loads(get(proxy.admin_port, "/api/stats"))["what_if"]
        errors = []
        for estimate in estimates:
            options = ["--policy", estimate["policy"], "--capacity", str(estimate["capacity"]), "--format", "json"]
            replayed = json.loads(subprocess.check_output([args.bin, "simulate", log, *options]))["results"][0]
            errors.append(100 * (estimate["hit_ratio"] - replayed["hit_ratio"]))
        shown = " ".join(f"{e['policy']}@{e['scale']} {error:+.1f}" for e, error in zip(estimates, errors, strict=True))
        print(f"{args.trace.name} at {args.capacity}: largest error {max(map(abs, errors)):.1f} points ({shown})")


if __name__ == "__main__":
    main()
