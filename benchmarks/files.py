"""What `csm-stream score` adds to the monitor, by the form of its input and output, and what more cores give.

    python -m benchmarks.files

The command's start is taken off. Parquet needs the `tables` extra.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.tables import show
from csm_stream import Monitor
from tests.made_up import chain, normal_rows

ROWS, FEW, STREAMS = 300_000, 1000, 40
NAMES = [f"c{k}" for k in range(12)]
VALUES = normal_rows(np.random.default_rng(0), ROWS, chain(len(NAMES), 0.8)).round(4)
TIMES = np.datetime64("2026-01-01", "s") + 10 * np.arange(ROWS)


def write(path, rows):
    units = [f"unit-{i % STREAMS}" for i in range(rows)]
    if path.suffix == ".parquet":
        import pyarrow.parquet

        columns = {"time": TIMES[:rows]} | dict(zip(NAMES, VALUES[:rows].T, strict=True)) | {"unit": units}
        pyarrow.parquet.write_table(pyarrow.table(columns), path)
        return
    lines = zip(TIMES.astype(str), VALUES.tolist(), units, strict=False)
    body = (f"{moment},{','.join(map(str, row))},{unit}\n" for moment, row, unit in lines)
    path.write_text(f"time,{','.join(NAMES)},unit\n" + "".join(body))


def command(folder, source, *options, cores=None):
    """The CPU time and the time by the clock that the long file takes beyond the short one."""

    def run(name):
        before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        words = [sys.executable, "-m", "csm_stream", "score", folder / f"{name}.{source}", *options]
        pin = (lambda: os.sched_setaffinity(0, cores)) if cores else None
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, preexec_fn=pin)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, time.perf_counter() - started

    short, long = (np.min([run(name) for _ in range(2)], axis=0) for name in ("short", "long"))
    return long - short


def monitor_alone():
    started = time.process_time()
    Monitor(NAMES).update(VALUES, TIMES)
    return time.process_time() - started


def main():
    cases = [("csv", "table"), ("csv", "jsonl"), ("csv", "csv")]
    cases += [("parquet", "table"), ("parquet", "parquet")] if find_spec("pyarrow") else []
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        folder = Path(name)
        for source in {source for source, _ in cases}:
            write(folder / f"short.{source}", FEW)
            write(folder / f"long.{source}", ROWS)
        floor = min(monitor_alone() for _ in range(3))
        lines = (
            (source, form, f"{command(folder, source, '--format', form)[0] / floor:.2f}") for source, form in cases
        )
        show(f"One stream of {len(NAMES)} channels", ["input", "`--format`", "CPU time over `Monitor`'s"], lines)
        if hasattr(os, "sched_getaffinity"):
            cores = sorted(os.sched_getaffinity(0))
            one, every = (
                command(folder, "csv", "--stream-column", "unit", cores=some)[1] for some in (cores[:1], cores)
            )
            show(
                f"{STREAMS} streams, CSV to JSON Lines",
                ["cores", "speed over one core's"],
                [(len(cores), f"{one / every:.2f}")],
            )


if __name__ == "__main__":
    main()
