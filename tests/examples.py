"""Store examples of the state that this release writes: `python -m tests.examples`.

Run it only for a format that has not been released. Every later release must go on from the stored ones.
"""

import json
import tempfile
from pathlib import Path

from csm_stream.cli.main import main as command
from csm_stream.monitor.snapshot import FORMAT
from tests.monitor import stored
from tests.service import make_fixture

FOLDER = Path(__file__).parent
FLAGS = ("--stream-column", "unit", "--warmup", "20", "--window", "40")
ROWS = [json.dumps({"unit": stream, **row}) + "\n" for stream, row in make_fixture.ROWS]


def main():
    monitor = stored.monitor()
    monitor.update(stored.rows()[: stored.CUT])
    (FOLDER / f"monitor/format-{FORMAT}.snapshot").write_bytes(monitor.snapshot())
    make_fixture.main()
    with tempfile.TemporaryDirectory() as folder:
        rows, state = Path(folder, "rows.jsonl"), Path(folder, "state")
        rows.write_text("".join(ROWS[: make_fixture.BEFORE]))
        command(["score", str(rows), "--state", str(state), "--format", "table", *FLAGS])
        (FOLDER / f"cli/format-{FORMAT}.state").write_bytes(state.read_bytes())


if __name__ == "__main__":
    main()
