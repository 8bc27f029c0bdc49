import pytest

from csm_stream.service.sources.kafka.failures import KafkaFailure, Missing, Outage, Refused
from csm_stream.service.sources.kafka.restarts import Restarts
from tests.service.pipeline import Pipeline, interleaved

NEVER_COMMITS_A_ROW = """
import sys
from csm_stream.cli.main import main
from csm_stream.service.sources.kafka import consumer, failures, restarts
restarts.MOST_FAILURES, commit = 3, consumer.Member.commit
def failing(self, offsets):
    if offsets[0].offset:
        raise failures.Outage("cannot commit offsets: no answer")
    commit(self, offsets)
consumer.Member.commit = failing
sys.exit(main(sys.argv[1:]))
"""


def pauses(error, repeats_output=False, progress_every=None):
    """Those before the worker gives up, of at most 100."""
    restarts, found = Restarts(), []
    restarts.has_worked = True
    for number in range(100):
        if progress_every and number % progress_every == 0:
            restarts.progress()
        try:
            found.append(restarts.pause_after(error, repeats_output))
        except KafkaFailure:
            break
    return found


def test_only_an_outage_that_repeats_nothing_is_waited_out_for_ever():
    assert pauses(Outage())[-3:] == [15] * 3
    assert len(pauses(Outage())) == len(pauses(KafkaFailure(), progress_every=5)) == 100
    assert len(pauses(Outage(), repeats_output=True)) == len(pauses(KafkaFailure())) == 7
    assert len(pauses(Refused())) == 2
    assert sum(pauses(Missing())) > 30


def test_a_refusal_before_any_work_ends_the_worker_at_once():
    with pytest.raises(Missing):
        Restarts().pause_after(Missing(), False)


def test_a_failure_that_keeps_repeating_output_ends_the_worker(cluster):
    pipeline = Pipeline(cluster)
    pipeline.send(interleaved(streams=1, count=10))
    worker = pipeline.start(program=("-c", NEVER_COMMITS_A_ROW))
    assert worker.wait() == 1
    assert worker.log.endswith("cannot commit offsets: no answer; giving up after 3 tries that got no further\n")
    assert len(cluster.read(pipeline.output)) == 3 * 10
