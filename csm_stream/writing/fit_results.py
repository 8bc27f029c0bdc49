"""A fitted table as JSON, as text for a terminal, and as cleaned CSV."""

from __future__ import annotations

import warnings
from typing import IO, Any

import numpy as np
import orjson

from csm_stream.model.compiling import Array
from csm_stream.reading.files.notes import counted
from csm_stream.reading.roles import printable
from csm_stream.streams.fitted_table import FittedTable
from csm_stream.writing.output import spreadsheet_text

_MOST_LINES = 15


def _stamps(times: Array) -> list[str | None]:
    return [None if text == "NaT" else text + "Z" for text in np.datetime_as_string(times, "us").tolist()]


def describe(table: FittedTable) -> dict[str, Any]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        summary = table.posterior.summary()
    names, flagged, stamps = table.channels, table.probability > 0.5, _stamps(table.times)
    parameters = {name: {key: np.asarray(v).tolist() for key, v in parts.items()} for name, parts in summary.items()}
    terms = [(name, "intercept") for name in names] + [(name, term) for name in names for term in table.covariates]
    coefficients = parameters["coefficients"]
    deviation = abs(table.deviation[flagged])
    return {
        "version": 1,
        "rows": len(table.values),
        "channels": names,
        "transforms": table.transforms,
        "warnings": table.notes + [str(warning.message) for warning in caught],
        "outlier_rate": parameters["outlier_rate"],
        "coefficients": [
            {"channel": name, "term": term} | {key: values[i] for key, values in coefficients.items()}
            for i, (name, term) in enumerate(terms)
        ],
        "covariance": parameters["covariance"],
        "precision": parameters["precision"],
        "edges": [{"channels": [names[j], names[k]], "partial_correlation": r} for j, k, r in table.posterior.edges()],
        "outliers_by_channel": dict(zip(names, flagged.sum(0).tolist(), strict=True)),
        "outliers": [
            {
                "index": i,
                "time": stamps[i],
                "channel": names[k],
                "observed": float(table.values[i, k]),
                "expected": float(table.expected[i, k]),
                "probability": float(table.probability[i, k]),
            }
            for i, k in np.argwhere(flagged)[np.argsort(-deviation, kind="stable")].tolist()
        ],
    }


def as_json(result: dict[str, Any]) -> bytes:
    return orjson.dumps(result, option=orjson.OPT_APPEND_NEWLINE)


def _section(title: str, header: list[str], lines: list[list[Any]], most: int | None = _MOST_LINES) -> list[str]:
    if not lines:
        return ["", f"{title}: none"]
    cells = [header, *([printable(v) if isinstance(v, str) else f"{v:.6g}" for v in line] for line in lines[:most])]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pads = [str.ljust if isinstance(value, str) else str.rjust for value in lines[0]]
    shown = [
        "  " + "  ".join(pad(c, w) for pad, c, w in zip(pads, line, widths, strict=True)).rstrip() for line in cells
    ]
    more = [f"  and {len(lines) - most} more; --format json has them all"] if most and len(lines) > most else []
    return ["", title, *shown, *more]


def as_text(result: dict[str, Any]) -> bytes:
    rate, counts = result["outlier_rate"], result["outliers_by_channel"]
    spreads, found = np.sqrt(np.diag(result["covariance"]["mean"])).tolist(), sum(counts.values())
    lines = [
        f"{counted(result['rows'], 'row')} of {counted(len(counts), 'channel')}; {counted(found, 'outlying cell')}",
        f"Outlier rate {rate['mean']:.2%} (95% interval {rate['low']:.2%} to {rate['high']:.2%})",
    ]
    channels = [[name, sd, counts[name]] for name, sd in zip(counts, spreads, strict=True)]
    lines += _section("Channels", ["channel", "sd", "outliers"], channels, None)
    header = ["channel", "term", "mean", "2.5%", "97.5%", "R-hat", "effective draws"]
    coefficients = [
        [c["channel"], c["term"], c["mean"], c["low"], c["high"], round(c["r_hat"], 3), np.round(c["effective_size"])]
        for c in result["coefficients"]
    ]
    lines += _section("Coefficients", header, coefficients, None)
    edges = [[*edge["channels"], round(edge["partial_correlation"], 2)] for edge in result["edges"]]
    lines += _section("Edges, strongest first", ["channel", "channel", "partial correlation"], edges)
    outliers = [
        [str(o["index"]), o["time"] or "", o["channel"], o["observed"], o["expected"], round(o["probability"], 3)]
        for o in result["outliers"]
    ]
    header = ["row", "time", "channel", "observed", "expected", "probability"]
    lines += _section("Outlying cells, furthest first", header, outliers)
    return ("\n".join(lines) + "\n").encode()


def write_cleaned(table: FittedTable, out: IO[bytes]) -> None:
    stamps = _stamps(table.times)
    timed = any(stamps)
    out.write((",".join(["time"] * timed + [spreadsheet_text(name) for name in table.names]) + "\n").encode())
    for stamp, row in zip(stamps, table.cleaned(), strict=True):
        cells = [stamp or ""] * timed + ["" if value != value else repr(value) for value in row.tolist()]
        out.write((",".join(cells) + "\n").encode())
