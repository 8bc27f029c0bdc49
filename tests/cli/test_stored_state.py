"""State files that releases have written."""

import shutil
from pathlib import Path

import pytest

from tests import examples
from tests.service.make_fixture import BEFORE


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("format-*.state")), ids=lambda path: path.stem)
def test_a_stored_state_file_goes_on_with_no_new_warm_up(command, path):
    shutil.copy(path, "state")
    Path("rest.jsonl").write_text("".join(examples.ROWS[BEFORE:]))
    records = command("score", "rest.jsonl", "--state", "state", *examples.FLAGS).records
    assert sorted(record["index"] for record in records) == sorted(2 * list(range(30, 45)))
    assert {record["status"] for record in records} == {"scored"}
