"""How much evidence an alert needs, so that a stream keeps to its budget.

Each alert adds 1 to a debt, which rows pay off at the rate that the budget allows, and the bar rises with the debt. So
a quiet stream alerts on modest evidence, and a rough one only on what is rare for it.
"""

from __future__ import annotations

from enum import auto
from typing import NamedTuple

from csm_stream.model.compiling import Field, Floats, kernel

SPIKE, SHIFT, STUCK, ABSENT, NOISE = range(5)
"""The kinds of alert, as in `scores.KINDS`."""
_SPIKE_BAR, _LASTING_BAR = 7.0, 4.9
"""In standard deviations, with no debt and the usual budget."""
_SPIKE_GROWTH, _LASTING_GROWTH = 1.25, 1.16
"""For each alert owed. The slow views have a habit of their own, so their bar need not rise as fast."""
_SPIKE_SHARE, _LASTING_SHARE = 0.55, 0.55
"""Of the budget. Few streams use up both."""
_MOST_DEBT = 20.0
USUAL_BUDGET = 2.5


class Policy(NamedTuple):
    """The options that the kernels need."""

    warmup: int
    budget: float
    accept_after: int


class Account(Field):
    """Of the stream."""

    SPIKE_DEBT = auto()
    LASTING_DEBT = auto()
    GROSS = auto()  # the size of the last gross spike
    GROSS_AT = auto()
    SCORE = auto()
    SLOW_EVIDENCE = auto()
    BUSY = auto()  # some channel had a cause for an incident in the last row, or was in one


@kernel
def _thrift(policy: Policy) -> float:
    return float((USUAL_BUDGET / policy.budget) ** 0.15) if policy.budget else 1.0


@kernel
def spike_bar(account: Floats, policy: Policy) -> float:
    """In standard deviations."""
    return _SPIKE_BAR * _thrift(policy) * _SPIKE_GROWTH ** account[Account.SPIKE_DEBT]


@kernel
def lasting_bar(account: Floats, policy: Policy) -> float:
    return _LASTING_BAR * _thrift(policy) * _LASTING_GROWTH ** account[Account.LASTING_DEBT]


@kernel
def charge(account: Floats, kind: int) -> None:
    if kind == SPIKE:
        account[Account.SPIKE_DEBT] = min(account[Account.SPIKE_DEBT] + 1, _MOST_DEBT)
    elif kind == SHIFT or kind == NOISE:  # noqa: SIM109
        account[Account.LASTING_DEBT] = min(account[Account.LASTING_DEBT] + 1, _MOST_DEBT)


@kernel
def pay(account: Floats, policy: Policy) -> None:
    account[Account.SPIKE_DEBT] = max(account[Account.SPIKE_DEBT] - _SPIKE_SHARE * policy.budget / 1000, 0.0)
    account[Account.LASTING_DEBT] = max(account[Account.LASTING_DEBT] - _LASTING_SHARE * policy.budget / 1000, 0.0)
