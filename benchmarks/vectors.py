"""Which compiled functions of the monitor use vector instructions: `python -m benchmarks.vectors`.

It compiles afresh, since cached code cannot be inspected. Small kernels count with the function that calls them.
"""

import os
import re
import tempfile

from benchmarks.tables import show

ARITHMETIC = r"= f(?:add|sub|mul|div|cmp)[a-z ]* "


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder
        from csm_stream.monitor import pipeline
        from csm_stream.monitor.views.refits import refit
        from tests.made_up import replay, sensors

        replay(sensors(0, 400))
    counts = {}
    for entry in (pipeline._run_rows, refit):
        [code] = entry.inspect_llvm().values()
        for name, body in re.findall(
            r"^define [^@]*@_ZN10csm_stream(\w+?)B\d+v(.*?)^}", code, re.MULTILINE | re.DOTALL
        ):
            found = [len(re.findall(ARITHMETIC + kind, body)) for kind in (r"<\d+ x (?:double|float)>", "double")]
            counts[".".join(re.split(r"\d+", name)[-2:])] = found
    lines = sorted(([name, *found] for name, found in counts.items() if found[0]), key=lambda line: -line[1])
    show(f"{len(lines)} of {len(counts)} functions", ["function", "vector operations", "scalar ones"], lines)


if __name__ == "__main__":
    main()
