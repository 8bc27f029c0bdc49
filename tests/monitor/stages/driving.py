"""Call a stage's kernels by themselves. Outside a compiled entry point they run as plain Python."""

import numpy as np

from csm_stream.monitor.readings.clock import When


def stamps(count):
    """Of rows that have no times and are all learned."""
    result = np.ones((count, len(When)))
    result[:, When.INDEX], result[:, When.HOLIDAY] = np.arange(count), 0
    result[:, [When.TIME, When.LOCAL]] = np.nan
    return result
