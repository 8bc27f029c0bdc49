"""Real programs that tests depend on."""

import os
import shutil

import pytest


def needs(*programs):
    """The first program's path. If one is missing the test skips, or fails where the variable CI is set."""
    missing = [name for name in programs if shutil.which(name) is None]
    if missing:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {' and '.join(missing)} on the PATH")
    return shutil.which(programs[0])
