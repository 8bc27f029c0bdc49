"""The options that go by channel, as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csm_stream.model.compiling import Array, Floats
from csm_stream.monitor.options import DIRECTIONS, TRANSFORMS, Options
from csm_stream.settings import for_channel, matches


class ChannelOptions(NamedTuple):
    transform: Floats
    """NaN where it is to be found."""
    covariate: Array
    rules: Floats
    """As `alerts.stage.Rule` lists them."""


def channel_options(options: Options, names: Sequence[str]) -> ChannelOptions:
    transforms = [for_channel(options.transform, name, "auto") for name in names]
    rules = [
        [matches(name, options.mute) for name in names],
        [(0, 1, -1)[DIRECTIONS.index(for_channel(options.direction, name, "both"))] for name in names],
        [for_channel(options.min_change, name, 0.0) for name in names],
    ]
    return ChannelOptions(
        np.array([np.nan if name == "auto" else TRANSFORMS.index(name) for name in transforms], float),
        np.array([matches(name, options.covariates) for name in names], bool),
        np.array(rules, float),
    )
