"""What the forecast hands on for each row.

A channel's *departure* is what is left of its value when covariates, mode and seasons are taken off, in units that
are fixed when it starts to be scored. Unless a comment says otherwise, every later stage works in those units.
"""

from __future__ import annotations

from enum import auto

from csm_stream.model.compiling import Field


class Prediction(Field):
    ORIGIN = auto()  # the modelled value at a departure of 0
    UNIT = auto()  # modelled units in one unit of departure
    DEPARTURE = auto()
    MEAN = auto()  # of the departure, given the channel's own past
    SCALE = auto()
    EXTRA = auto()  # variance in this row only, as a share of the scale's square: from a gap or a doubtful context
    HELD = auto()  # the reading is no news
    BELIEVED = auto()  # the last departure that was
    SETTLED = auto()  # the departure for the baseline, or NaN where the context is too doubtful
    JITTER = auto()  # the distance from the last reading, or NaN where that says nothing on the noise
    USUAL_VARIANCE = auto()  # of the surprise in one row, over a long time
    FLOOR = auto()  # the least standard deviation, from rounding
    # Within the stage.
    SEASONAL = auto()
    LOUDNESS = auto()  # the season's factor on the noise
    DOUBT = auto()  # variance of the context
    BREAK = auto()  # the past says nothing about this row
    LAG_FIX = auto()  # to be added to the last lag, if the last outlier turns out to have been real
    RETURN = auto()  # to be added to the level and all lags, if the channel is back from a jump
