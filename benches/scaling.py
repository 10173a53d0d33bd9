#!/usr/bin/env python3
"""Measure the disk tier and the fleet, by the method of compare.py.

    benches/scaling.py [--loads disk-hits,restart]

Caches go in the system's temporary folder, which needs 8 GiB. Needs Debian's nginx, wrk, curl and
redis-server, and two cores.
"""

import contextlib
import statistics
import subprocess
import time
import zlib
from collections.abc import Callable

from compare import Bench, Load, fill, main, side_by_side
from servers import Server, free_port, get, metric, number, post, running

LARGE = 3 << 30


def with_disk(bench: Bench, name: str, **extra: str) -> contextlib.AbstractContextManager[Server]:
    return bench.start("larder", settings=f"[disk]\npath = '{bench.home / name}'\ncapacity = '6GiB'", **extra)


def wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit("gave up waiting")
        time.sleep(0.005)


def disk_hits(bench: Bench) -> None:
    """Memory takes nothing above 16 KiB, so every hit reads a file, which the page cache holds."""
    with with_disk(bench, "hits", cache="max_object_size = '16KiB'") as ours, bench.start("nginx") as nginx:
        proxies = {"larder": ours, "nginx": nginx}
        for path, objects, connections in [("/32k", 5000, 64), ("/1m", 200, 16)]:
            for proxy in proxies.values():
                fill(proxy, path, objects)
            side_by_side(
                bench, f"disk {path}", Load(path, f"math.random(0, {objects - 1})", connections, True), proxies
            )


def restart(bench: Bench) -> None:
    with with_disk(bench, "restart") as proxy:
        fill(proxy, "/1k", 100_000)
        wait_until(lambda: metric(proxy, "larder_disk_pending_writes") == 0)
        skipped = metric(proxy, "larder_disk_skipped_writes_total")
    started = time.monotonic()
    with with_disk(bench, "restart") as proxy:
        serving = time.monotonic() - started
        wait_until(lambda: metric(proxy, "larder_disk_loading") == 0)
        print(
            f"after kill -9: first reply in {serving:.2f} s, {metric(proxy, 'larder_disk_objects'):.0f} objects "
            f"loaded in {time.monotonic() - started:.2f} s ({skipped:.0f} had been skipped)"
        )


def checksum(command: list[str]) -> int:
    with subprocess.Popen(command, stdout=subprocess.PIPE) as source:
        crc = 0
        while source.stdout and (piece := source.stdout.read(1 << 20)):
            crc = zlib.crc32(piece, crc)
        return crc


def large(bench: Bench) -> None:
    file = bench.home / "www/large"
    with open(file, "wb") as sparse:
        for offset in range(0, LARGE, 1 << 20):
            sparse.seek(offset + (1 << 20) - 8)
            sparse.write(offset.to_bytes(8))
    expected = checksum(["cat", str(file)])
    with with_disk(bench, "large") as proxy:
        fetched = metric(proxy, "larder_origin_requests_total")
        whole = [checksum(["curl", "-s", f"http://127.0.0.1:{proxy.port}/large"]) == expected for _ in range(2)]
        fetched = metric(proxy, "larder_origin_requests_total") - fetched
        with open(f"/proc/{proxy.pid}/status") as status:
            peak = number(r"VmHWM:\s+(\d+)", status.read()) / 1024
        print(f"3 GiB twice: whole {whole}, {fetched:.0f} fetched, peak resident memory {peak:.0f} MiB")


def fleet(bench: Bench) -> None:
    port = free_port()
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    with contextlib.ExitStack() as stack:
        redis = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL, cwd=bench.home))
        stack.callback(redis.kill)
        settings = f"[cluster]\nredis = '127.0.0.1:{port}'"
        here, there = (
            stack.enter_context(
                running("larder", bench.home, None, bench.origin.port, bench.binary, "/private/1k", settings=settings)
            )
            for _ in range(2)
        )
        wait_until(lambda: all(metric(node, "larder_cluster_lag_seconds") == 0 for node in (here, there)))
        delays = []
        for _ in range(200):
            get(there.port, "/1k")
            started = time.monotonic()
            post(here, "/api/purge", {"url": "/1k"})
            wait_until(lambda: metric(there, "larder_cache_objects") == 0)
            delays.append((time.monotonic() - started) * 1000)
        print(f"a purge reaches another node: median {statistics.median(delays):.1f} ms, slowest {max(delays):.1f} ms")


LOADS: dict[str, Callable[[Bench], None]] = {"disk-hits": disk_hits, "restart": restart, "large": large, "fleet": fleet}

if __name__ == "__main__":
    main(lambda bench, name, _: LOADS[name](bench), list(LOADS), __doc__, folder=None)
