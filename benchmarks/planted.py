"""How exact the probabilities are, and what the monitor finds of planted faults, with default options.

    python -m benchmarks.planted [FILE ...]

Faults are planted in the bundled exchange rates, in the simulated plant, and in any tables of your own.
"""

import argparse
import copy
from importlib.resources import files
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.tables import show
from csm_stream import Model, Monitor
from csm_stream.reading.options import InputOptions
from csm_stream.samples.faults import USUAL
from csm_stream.samples.plant import Plant
from csm_stream.streams.matrix import read_matrix
from tests.made_up import equal, normal_rows, openings
from tests.model import enumeration

WARMUP, MOST_ROWS, REPEATS = 300, 10_000, 5
SETTLED, LENGTH, PLANTINGS = 2500, 300, 30
"""A lasting fault starts after so many rows, lasts so many, and each kind is planted so often in each stream."""
LASTING = {
    "offset of 1 sd": lambda x, past, rng: x + past.std() * rng.choice([-1, 1]),
    "offset of 2 sd": lambda x, past, rng: x + 2 * past.std() * rng.choice([-1, 1]),
    "drift to 3 sd": lambda x, past, rng: x + past.std() * np.linspace(0, rng.choice([-3, 3]), len(x)),
    "4 times the noise added": lambda x, past, rng: x + rng.normal(0, 4 * noise_of(past), len(x)),
    "a tenth of the response": lambda x, past, rng: past.mean() + (x - past.mean()) / 10,
}


def exactness():
    """Rows of two and three cells, against a sum over all their outlier sets on a dense grid."""
    rng, errors = np.random.default_rng(0), {}
    for _ in range(300):
        size = rng.integers(2, 4)
        covariance = equal(size, rng.uniform(0.8, 0.97))
        clean, sign = normal_rows(rng, 1, covariance)[0], rng.choice([-1, 1])
        rows = {
            "clean": clean,
            "one cell moved by 1 to 4": clean + sign * rng.uniform(1, 4) * (np.arange(size) == 0),
            "all cells moved by 3 to 7": clean + sign * rng.uniform(3, 7),
        }
        for name, row in rows.items():
            model, exact = Model(np.zeros(size), covariance, 0.01), enumeration.probabilities(row, covariance, 0.01)
            found = [model.score(row, **options).probability[0] for options in ({}, {"scoring": "gibbs"})]
            errors.setdefault(name, []).append(abs(found - exact).max(1))
    lines = [[name, *(f"{x:.4f}" for x in np.quantile(e, [0.5, 0.99], axis=0).T.flat)] for name, e in errors.items()]
    header = ["row", "median", "99th percentile", "sampled: median", "sampled: 99th percentile"]
    show("A row's largest error in probability", header, lines)


def average_precision(truth, ranking):
    hits = truth.ravel()[np.argsort(-np.nan_to_num(ranking.ravel()), kind="stable")]
    return (np.cumsum(hits) / np.arange(1, len(hits) + 1))[hits].mean()


def noise_of(rows):
    """The standard deviation, were the channel white noise."""
    return np.nanquantile(abs(np.diff(rows, axis=0)), 0.9, axis=0) / 2.33


def median_filter(rows, noise):
    """Each cell's distance from the median of the last readings, in its channel's noise; for several memories."""
    for memory in (1, 5, 15, 101):
        past = sliding_window_view(np.vstack([rows[:1].repeat(memory, 0), rows[:-1]]), memory, axis=0)
        yield abs(rows - np.median(past, axis=-1)) / np.where(noise > 0, noise, np.inf)


def watch(rows):
    return Monitor(map(str, range(rows.shape[1])), warmup=WARMUP).update(rows)


def spikes(streams):
    lines = []
    for name, rows in streams.items():
        noise, found = noise_of(rows), []
        for rng in map(np.random.default_rng, range(REPEATS)):
            hit = (rng.random(rows.shape) < 0.005) & (noise > 0) & ~np.isnan(rows)
            hit[:WARMUP] = False
            spiked = rows + hit * noise * rng.uniform(3, 8, rows.shape) * rng.choice([-1, 1], rows.shape)
            scores = watch(spiked)
            ours = scores.probability + 1e-9 * np.minimum(abs(scores.deviation), 1e4)
            found.append([average_precision(hit[WARMUP:], r[WARMUP:]) for r in (ours, *median_filter(spiked, noise))])
        ours, *filters = np.mean(found, axis=0)
        alerts = 1000 * sum(a.kind not in ("stuck", "missing") for a in openings(watch(rows))) / (len(rows) - WARMUP)
        lines.append([name, f"{len(rows):,} x {rows.shape[1]}", f"{ours:.2f}", f"{max(filters):.2f}", f"{alerts:.1f}"])
    header = ["stream", "rows x channels", "csm-stream", "best median filter", "alerts in 1000 untouched rows"]
    show("Planted spikes: average precision over cells", header, lines)


def under_alert(alerts, shape):
    """The cells whose channel leads an open shift, noise or stuck alert."""
    cells = np.zeros(shape, bool)
    closes = {alert.id: alert.index for alert in alerts if alert.state == "closed"}
    for alert in alerts:
        if alert.state == "open" and alert.kind in ("shift", "noise", "stuck"):
            cells[alert.index : closes.get(alert.id), int(alert.channels[0])] = True
    return cells


def lasting_in(rows, times):
    """For each kind and planting, the fault's rows that are under an alert because of it; and the untouched cells."""
    rng, monitor, seen = np.random.default_rng(0), Monitor(map(str, range(rows.shape[1]))), {}
    untouched = under_alert(copy.deepcopy(monitor).update(rows, times).alerts, rows.shape)
    varied = np.flatnonzero([len(np.unique(column)) > 50 for column in rows.T])
    for start in np.sort(rng.integers(SETTLED, len(rows) - LENGTH, PLANTINGS)):
        monitor.update(rows[monitor.rows_seen : start], times[monitor.rows_seen : start])
        k, span = rng.choice(varied), slice(start, start + LENGTH)
        past = rows[start - 2000 : start, k]
        for kind, spoil in LASTING.items():
            spoilt = rows[span].copy()
            spoilt[:, k] = spoil(spoilt[:, k], past[~np.isnan(past)], rng)
            alerts = copy.deepcopy(monitor).update(spoilt, times[span]).alerts
            seen.setdefault(kind, []).append((under_alert(alerts, rows.shape) & ~untouched)[span, k])
    return np.array(list(seen.values())), untouched


def lasting(streams):
    lines, figures = [], []
    for times, rows in streams.values():
        seen, untouched = lasting_in(rows, times)
        figures.append([*seen.any(2).mean(1), seen.any(2).mean(), seen.mean(), untouched[SETTLED:].any(1).mean()])
    for name, line in zip([*streams, "mean"], [*figures, np.mean(figures, axis=0)], strict=True):
        lines.append([name, *(f"{share:.0%}" for share in line)])
    header = ["stream", *LASTING, "all found", "their rows under the alert", "untouched rows under one"]
    show("Lasting faults that opened an alert led by their channel", header, lines)


def faults():
    delays, stray, healthy = {kind: [] for kind in USUAL}, 0, 0
    for seed in range(20):
        plant = Plant(seed=seed)
        rows = plant.read(MOST_ROWS)
        alerts, near = openings(Monitor(plant.channels).update(rows.values)), np.arange(MOST_ROWS) < WARMUP
        for fault in (fault for fault in rows.faults if fault.end < MOST_ROWS):
            near[fault.start : fault.end + 5] = True
            own = [a for a in alerts if (a.kind, a.channels[0]) == (fault.kind, fault.channel)]
            delays[fault.kind].append(
                next((a.index - fault.start for a in own if fault.start <= a.index < fault.end), None)
            )
        stray, healthy = stray + sum(not near[alert.index] for alert in alerts), healthy + (~near).sum()
    lines = []
    for kind, all_delays in delays.items():
        found = [delay for delay in all_delays if delay is not None]
        lines.append([kind, len(all_delays), f"{len(found) / len(all_delays):.0%}", f"{np.median(found):g}"])
    header = ["fault", "planted", "alerts of that kind, led by its channel", "median delay in rows"]
    show(f"Twenty simulated plants; {1000 * stray / healthy:.2f} other alerts in 1000 rows", header, lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", metavar="FILE")
    read = {Path(path).name: read_matrix(path, InputOptions(missing=("-9999",))) for path in parser.parse_args().files}
    own = {name: (times[:MOST_ROWS], rows[:MOST_ROWS]) for name, (_, times, rows) in read.items()}
    rates = read_matrix(str(files("csm_stream.samples") / "ecb-rates.csv"), notify=lambda _: None)[2]
    exactness()
    plant = Plant(fault_every=0).read(MOST_ROWS).values
    bundled = {"exchange rates, log returns": np.diff(np.log(rates), axis=0), "simulated plant": plant}
    spikes(bundled | {name: rows for name, (_, rows) in own.items()})
    if long := {name: stream for name, stream in own.items() if len(stream[1]) > SETTLED + LENGTH}:
        lasting(long)
    faults()


if __name__ == "__main__":
    main()
