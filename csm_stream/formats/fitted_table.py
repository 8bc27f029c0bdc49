"""A batch fit of a table with named columns, with its results in the table's own units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from csm_stream.formats.roles import listed
from csm_stream.model.compiling import Array, Floats
from csm_stream.model.fitting import fit
from csm_stream.model.posterior import Posterior
from csm_stream.monitor.options import Options
from csm_stream.settings import SettingError, for_channel, matches


@dataclass(frozen=True)
class FittedTable:
    names: list[str]
    """Every column that was read."""
    times: Array
    readings: Floats
    channels: list[str]
    """The columns that were fitted, which the four arrays below follow."""
    values: Floats
    probability: Floats
    expected: Floats
    spread: Floats
    covariates: list[str]
    posterior: Posterior
    notes: list[str]

    def dependencies(self) -> Floats:
        result = np.zeros((len(self.channels),) * 2)
        for j, k, partial in self.posterior.edges():
            result[j, k] = result[k, j] = partial
        return result

    def cleaned(self) -> Floats:
        result = self.readings.copy()
        usable = (self.probability > 0.5) | np.isnan(self.values)
        fitted = [self.names.index(name) for name in self.channels]
        result[:, fitted] = np.where(usable & np.isfinite(self.expected), self.expected, self.values)
        return result


def _transformed(readings: Floats, kinds: Array, times: Array) -> tuple[Floats, Floats, Floats]:
    """The values to model, and what each is a change from and over how long; a level is a change from 0."""
    logged, changes = np.isin(kinds, ("log", "log-return")), np.isin(kinds, ("log-return", "difference", "rate"))
    levels = np.where(logged, np.log(readings.clip(min=0)), readings)
    before = np.vstack([np.full(len(kinds), np.nan), levels[:-1]])
    base = np.where(changes, np.where(np.isfinite(before), before, np.nan), 0.0)
    seconds = np.diff(times, prepend=times[:1]) / np.timedelta64(1, "s")
    usual = np.median(seconds[seconds > 0]) if (seconds > 0).any() else 1.0
    span = np.where(kinds == "rate", np.where(seconds > 0, seconds, usual)[:, None], 1.0)
    values = (levels - base) / span
    return np.where((kinds == "rate") & (values < 0), np.nan, values), base, span


def fit_table(names: list[str], times: Array, readings: Floats, options: Options, **sampling: Any) -> FittedTable:
    """Of `options`, the transforms and covariates count; `sampling` goes to `fit`."""
    for option, idle in options.unmatched(names).items():
        raise SettingError(f"--{option} names no channel: {listed(idle)}")
    kinds = np.array([for_channel(options.transform, name, "none") for name in names])
    with np.errstate(divide="ignore", invalid="ignore"):
        values, base, span = _transformed(readings, kinds, times)
    varies = np.array([len(np.unique(column[np.isfinite(column)])) > 1 for column in values.T], bool)
    explains = np.array([matches(name, options.covariates) for name in names], bool)
    fitted, covariates, constant = (np.flatnonzero(c) for c in (varies & ~explains, varies & explains, ~varies))
    if not len(fitted):
        raise ValueError("no channel varies, so there is nothing to fit")
    notes = [f"left out for not varying: {listed([names[k] for k in constant])}"] if len(constant) else []
    known = np.isfinite(values[:, covariates])
    whole = np.asarray(known.all(1))
    if gaps := int((~whole).sum()):
        notes.append(f"{gaps} of the rows lack a covariate, and are not fitted or judged")
    x = np.where(known, values[:, covariates], np.median(values[whole][:, covariates], axis=0) if gaps else 0.0)
    posterior = fit(np.where(whole[:, None], values[:, fitted], np.nan), x, **sampling)
    logged = np.isin(kinds[fitted], ("log", "log-return"))
    with np.errstate(over="ignore"):
        level = base[:, fitted] + span[:, fitted] * posterior.expected
        expected = np.where(whole[:, None], np.where(logged, np.exp(level), level), np.nan)
    return FittedTable(
        names=names,
        times=times,
        readings=readings,
        channels=[names[k] for k in fitted],
        values=readings[:, fitted],
        probability=posterior.outlier_probability,
        expected=expected,
        spread=posterior.spread * span[:, fitted] * np.where(logged, expected, 1.0),
        covariates=[names[k] for k in covariates],
        posterior=posterior,
        notes=notes,
    )
