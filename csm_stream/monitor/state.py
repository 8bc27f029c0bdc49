"""Everything that a stream remembers, as arrays that the kernels work on and a snapshot stores field by field."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from csm_stream.model.compiling import Array, Floats
from csm_stream.model.scoring.block import Rules
from csm_stream.model.scoring.row import Gaussian, Row

RECENT, BASELINE = 0, 1
SPIKE, SHIFT, STUCK, ABSENT = 0, 1, 2, 3
CONFIRMED = 4
"""Among the peaks: spikes that the baseline saw too. A machine's switching, which it does not, is no habit for them."""
NO_TIME = np.iinfo(np.int64).min
MEMORIES = (10.0, 30.0, 100.0, 1000.0)
"""Of the running variances, in readings."""
KEPT_PEAKS = 32
LONGEST_HOLD = 16


def _record(*fields: tuple[object, ...]) -> np.dtype:
    return np.dtype(list(fields), align=True)


STREAM = _record(
    ("index", "i8"),  # rows seen
    ("time", "i8"),  # of the last row that had one
    ("first_step", "f8"),  # microseconds between the first two times: the unit of a counter's rate
    ("step", "f8"),  # the usual microseconds between rows
    ("evidence", "f8", 2),  # the row score's smoothed parts
    ("incident", "i8", 4),  # by kind: where the newest incident opened
    ("joined", "i8", 4),  # by kind: when a channel last entered it
)

CHANNEL = _record(
    # From the options.
    ("transform", "i8"),
    ("covariate", "?"),
    ("muted", "?"),
    ("direction", "f8"),  # 1 for rises, -1 for drops, 0 for both
    ("min_change", "f8"),
    # The transform.
    ("previous", "f8"),  # the last usable reading, after any logarithm
    ("fallback", "f8"),  # what it should have been, if it was an outlier
    ("elapsed", "f8"),  # since then
    ("base", "f8"),  # what this row's change is taken from
    ("span", "f8"),  # and over how long
    ("usual", "f8"),  # the last expected change
    # Habits, on transformed values.
    ("first", "i8"),  # the row of its first reading
    ("readings", "i8"),
    ("changes", "i8"),
    ("raw", "f8"),  # the last reading as given
    ("last", "f8"),
    ("resolution", "f8"),
    ("repeats", "f8"),  # the share of readings that repeat the one before
    ("small_steps", "f8"),  # and that differ from it by the resolution
    ("gap", "f8"),  # rows since the last reading
    ("usual_gap", "f8"),
    ("run", "i8", 4),  # by kind: the length of the present run of repeats or absences
    ("limit", "f8", 4),  # and the length past which it is out of habit
    ("age", "i8"),  # readings since it last took a new value that was believed
    ("asked", "f4", LONGEST_HOLD),  # by age: how often it has been reached
    ("answered", "f4", LONGEST_HOLD),  # and how often a new value came then
    # Units, fixed when it starts to be scored.
    ("started", "?"),
    ("centre", "f8"),
    ("unit", "f8"),
    # The recent view, in those units.
    ("variances", "f8", len(MEMORIES)),
    ("reading", "f8"),  # the last one that was news
    ("surprise", "f8"),  # how far it was from the value that replaced it
    ("streak", "i8"),  # outliers in a row on one side, with that side's sign
    ("home", "f8"),  # the level before the last jump
    ("away", "i8"),  # readings for which a return to it is still expected
    ("misfits", "i8"),  # readings in a row that were far too large or small for the scale
    ("misfit_size", "f8"),
    ("drift", "f8"),  # of the level, for each reading
    ("pace", "f8"),  # its mean square
    ("bridged", "?"),  # its lags hold stand-ins for missing readings
    ("waiting", "?"),  # they are from before a gap
    ("doubt", "f8"),  # the variance around such a stand-in
    # This row, by view.
    ("value", "f8"),
    ("mean", "f8", 2),
    ("scale", "f8", 2),
    ("extra", "f8", 2),  # variance, from a gap or from doubt about a season or covariate
    ("held", "?"),
    ("probability", "f8", 2),
    ("deviation", "f8", 2),
    ("expected", "f8", 2),
    ("spread", "f8"),
    # Alerts.
    ("wander", "f8"),  # the share of its baseline's deviations that is slow
    ("persistence", "f8"),  # the smoothed shift probability
    ("displacement", "f8"),  # the smoothed log of the shift deviation
    ("offset", "f8"),  # the smoothed distance from the baseline
    ("evidence", "f8"),
    ("incident", "i8", 4),  # by kind: where its incident opened, or -1
    ("entered", "i8", 4),
    ("active", "i8", 4),  # the last row that kept it in
    ("renewed", "i8"),  # where the shift that became its new normal began
    ("renewing", "?"),  # until a refit has seen that
)

CELL = _record(
    ("value", "f8"),  # transformed
    ("gap", "f4"),  # rows since the reading before, over the usual number
    ("target", "f4"),  # the recent view's response over its scale; for a covariate, its value in its own units
    ("core", "f4", 2),  # by view: the latent w of a cell that is not clean
    ("state", "i1", 2),
    ("repeat", "i1"),  # how many readings in a row have repeated, up to 127
    ("frozen", "?"),  # stuck, or lost to a counter's reset
    ("withheld", "?"),  # under a shift alert
)

SEASON = _record(
    ("bins", "i8"),
    ("start", "i8"),
    ("offset", "f8"),  # keeps regular rows off the bins' edges
    ("long", "?"),  # the warm-up held less than two periods
    ("nested", "?"),  # a multiple of the season before
)
BIN = _record(("mean", "f4"), ("last", "f4"), ("count", "u1"))
VISIT = _record(
    ("bin", "i8"),
    ("total", "f8"),
    ("count", "f8"),
    ("level", "f8"),
    ("error", "f8"),  # the usual distance of a visit from the profile
    ("errors", "f8"),
    ("power", "f8"),  # the profile's mean square
    ("streak", "f8"),  # far visits in a row on one side, with that side's sign
)
PEAKS = _record(
    ("size", "f4", KEPT_PEAKS),  # of finished events, largest first
    ("row", "i8", KEPT_PEAKS),
    ("open", "f8"),  # the peak of the event under way
    ("latest", "f8"),  # and its size in its last row
    ("began", "i8"),
    ("last", "i8"),
)
EVENT = _record(
    ("index", "i8"),
    ("kind", "i8"),
    ("incident", "i8"),
    ("channel", "i8"),
    ("change", "i8"),
    ("blame", "f8"),
    ("observed", "f8"),
    ("expected", "f8"),
)


class Memory(NamedTuple):
    """What is stored. `w` is the length of the ring of rows, and `x` counts the seasons and covariates."""

    stream: Array
    """(1,)"""
    channels: Array
    cells: Array
    """(p, w)"""
    features: Array
    """(p, w, (x + 1)(lags + 1)): the recent view's regressors over its scale."""
    seasonal: Array
    """(p, w, seasons): what each profile said."""
    phases: Floats
    """(w, seasons), from 0 to 1."""
    filters: Floats
    """(p, x + 1, lags + 1): the slow level and the lags of the channel itself and of each season and covariate."""
    recent: Floats
    """(p, (x + 1)(lags + 1)) coefficients."""
    baseline: Floats
    """(p, x + 1) coefficients."""
    seasons: Array
    profiles: Array
    """(p, all seasons' bins)"""
    visits: Array
    """(p, seasons)"""
    peaks: Array
    """(p + 1, kinds + 1): the stream's, then each channel's."""


class View(NamedTuple):
    """One CSM, ready to score the members."""

    gaussian: Gaussian
    sd: Floats
    rules: Rules


class Scorer(NamedTuple):
    """The channels being scored, their two models, and working space."""

    members: Array
    covariates: Array
    recent: View
    baseline: View
    row: Row
    outside: Floats
    """(p, x): this row's seasons and covariates."""


class Policy(NamedTuple):
    """The options that the kernels need."""

    warmup: int
    budget: float
    accept_after: int
    horizon: int
    """Rows for which a channel's past peaks and runs count as its habit."""


def new_channels(count: int) -> Array:
    channels = np.zeros(count, CHANNEL)
    for name in ("previous", "fallback", "base", "usual", "raw", "last"):
        channels[name] = np.nan
    channels["first"] = channels["incident"] = -1
    channels["usual_gap"] = channels["unit"] = 1.0
    channels["limit"] = np.inf
    return channels


def new_memory(channels: int, rows: int, lags: int, seasons: int, covariates: int, bins: int) -> Memory:
    series = 1 + seasons + covariates
    memory = Memory(
        stream=np.zeros(1, STREAM),
        channels=new_channels(channels),
        cells=np.zeros((channels, rows), CELL),
        features=np.zeros((channels, rows, series * (lags + 1)), np.float32),
        seasonal=np.zeros((channels, rows, seasons), np.float32),
        phases=np.zeros((rows, seasons)),
        filters=np.zeros((channels, series, lags + 1)),
        recent=np.zeros((channels, series * (lags + 1))),
        baseline=np.zeros((channels, series)),
        seasons=np.zeros(seasons, SEASON),
        profiles=np.zeros((channels, bins), BIN),
        visits=np.zeros((channels, seasons), VISIT),
        peaks=np.zeros((channels + 1, 5), PEAKS),
    )
    memory.stream["time"], memory.stream["incident"] = NO_TIME, -1
    memory.cells["value"] = np.nan
    return memory


def move_into(larger: tuple[Array, ...], smaller: tuple[Array, ...]) -> None:
    """Copy arrays into ones with more channels, covariates or bins, all of which come last on their axes."""
    for new, old in zip(larger, smaller, strict=True):
        new[tuple(slice(size) for size in old.shape)] = old
