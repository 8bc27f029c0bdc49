"""What the fixture `command` gives."""

import json
from typing import NamedTuple

MODEL = ("--warmup", "40", "--window", "120", "--refit-every", "50")


class Done(NamedTuple):
    status: int
    out: str
    said: str

    @property
    def records(self):
        assert self.status == 0, self.said
        return [json.loads(line) for line in self.out.splitlines()]
