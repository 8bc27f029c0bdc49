"""What `watch` and its live page cost: `python -m benchmarks.watch_rate`."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from tests.service.cluster import Worker

STREAMS, ROWS, READERS, REPEATS = 20, 10_000, 4, 3
COMMAND = [sys.executable, "-m", "csm_stream"]
CASES = {"page off": (("--page-memory", "0"), 0), "page on": ((), 0), f"page on, {READERS} readers": ((), READERS)}


def cpu_seconds(folder, options, readers):
    """Of one whole run, start-up included, and the pages that it served."""
    state = folder / "state"
    state.unlink(missing_ok=True)
    words = ["-", "--stream-column", "stream", "--state", state, "-o", os.devnull, *options]
    done, pages = threading.Event(), []
    with (folder / "rows.csv").open() as rows:
        worker = Worker(words, folder / "log", word="watch", stdin=rows)

    def read(path):
        while not done.is_set():
            status, _ = worker.get(path)
            pages.append(status)
            time.sleep(0.05 * (status is None))

    for number in range(readers):
        threading.Thread(target=read, args=["/live.json" + "?name=plant-1" * (number % 2)], daemon=True).start()
    _, status, usage = os.wait4(worker.process.pid, 0)
    done.set()
    assert status == 0, worker.log
    return usage.ru_utime + usage.ru_stime, pages.count(200)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shape = ["--streams", str(STREAMS), "--rows", str(ROWS), "-o", folder / "rows.csv"]
        subprocess.run([*COMMAND, "simulate", *shape], check=True, stderr=subprocess.DEVNULL)
        runs = [{case: cpu_seconds(folder, *how) for case, how in CASES.items()} for _ in range(REPEATS)]
    print(f"{STREAMS * ROWS:,} rows of 8 channels in {STREAMS} streams, with --state; the best of {REPEATS} runs")
    for case in CASES:
        seconds, pages = min(run[case] for run in runs)
        print(f"{case:22}{seconds:6.1f} s of CPU{STREAMS * ROWS / seconds:9,.0f} rows a second{pages:6} pages")


if __name__ == "__main__":
    main()
