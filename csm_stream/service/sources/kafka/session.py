"""The loop, for as long as one set of Kafka clients works.

The order is always: score, send, wait for acknowledgements, write manifests, commit, delete old state.
There is one way to handle a failure anywhere in it: drop the session, and recover as any new owner would.
"""

from __future__ import annotations

import logging
import secrets
import time
from collections.abc import Callable, Generator, Mapping
from contextlib import ExitStack, closing

from csm_stream.service.context import Clients, Context
from csm_stream.service.scoring import Scorer, Unreadable
from csm_stream.service.sources.kafka.broker_probe import Watch
from csm_stream.service.sources.kafka.connection import PATIENCE, Connection
from csm_stream.service.sources.kafka.consumer import Commit, Member, Reader
from csm_stream.service.sources.kafka.failures import KafkaFailure, Outage
from csm_stream.service.sources.kafka.outbox import Outbox, TransactionalOutbox
from csm_stream.service.sources.kafka.partition import Partition
from csm_stream.service.sources.kafka.producer import Producer
from csm_stream.service.sources.kafka.topic_setup import check_unchanged, prepare_topics
from csm_stream.service.streams import Memory

log = logging.getLogger(__name__)

POLL_SECONDS = 0.1
STUCK_SECONDS = 330.0
"""Longer than a rebalance may take by default."""
QUIET_SECONDS = 3.0
"""After this long with no message from a compacted partition that is behind, the worker looks whether it has any."""
MAX_UNSETTLED_BYTES = 16 << 20
UPKEEP_SHARE = 0.25
"""The most of its time that the loop gives to snapshots and preloading, a little at a time to keep latency low."""
_UPKEEP_BURST = 0.002


class Session:
    def __init__(
        self, context: Context, connection: Connection, resources: ExitStack, first_partitions: int | None = None
    ) -> None:
        """`first_partitions` is how many the input had when the worker started."""
        options = context.options
        self._context, self._health = context, context.health
        self._topics = topics = prepare_topics(connection, options)
        identity = f"{options.group_id}-{secrets.token_hex(8)}" if options.exactly_once else None
        producer = Producer(connection, [topics[name] for name in (*options.destinations, options.state)], identity)
        outbox = (TransactionalOutbox if options.exactly_once else Outbox)(producer)
        resources.callback(outbox.close)
        reader = resources.enter_context(closing(Reader(connection, committed_only=False)))
        self._watch = resources.enter_context(closing(Watch(connection, options.input, topics.values())))
        member = Member(connection, options.group_id, topics[options.input], self._before_rebalance)
        resources.callback(member.close)
        member.introduce()
        resources.callback(self._leave)
        source = topics[options.input]
        self._clients = Clients(connection, source, member, outbox, reader, first_partitions or source.partitions)
        self._member, self._outbox = member, outbox
        self._scorer = Scorer(context, self._clients)
        self._memory = Memory(options.streams_in_memory)
        self._partitions: dict[int, Partition] = {}
        self._recovering: dict[int, Generator[None, None, Partition]] = {}
        self._polled_at = self._committed_at = self._upkeep_at = self._flowing_at = time.monotonic()
        self._fetched = False
        self._upkeep_credit = 0.0
        self._manifests = 0
        self._heard_at: dict[int, float] = {}
        self.has_committed = self.has_advanced = False
        context.metrics.lags = self._lags
        self._health.connected = lambda: self._watch.connected

    @property
    def repeats_output(self) -> bool:
        """Whether starting over would write again what readers may have seen."""
        return self._outbox.exposed

    def run(self) -> None:
        """Work until the worker is asked to stop, and leave a checkpoint that needs no replay."""
        try:
            while not self._health.stopping:
                self.turn()
        except Unreadable:
            # All before it is sound, and must not be written again at each start.
            self._commit()
            raise
        if not self._member.rebalancing:
            self._finish()

    def turn(self) -> None:
        self._health.beat()
        self._poll()
        if self._watch.change:
            raise KafkaFailure(self._watch.change)
        if (assigned := self._member.take_assignment()) is not None:
            self._reassign(assigned)
        # The client forgets a join that ends between two polls, so a rebalance gets all the time.
        if not self._member.rebalancing:
            self._work()
        self._report()

    def _poll(self) -> None:
        idle = not any(partition.backlog for partition in self._partitions.values())
        if self._member.rebalancing:
            self._member.poll(set(), POLL_SECONDS)
        elif idle:
            found = self._member.poll(set(self._partitions), 0 if self._recovering else POLL_SECONDS)
            self._fetched = bool(found)
            for number, partition in self._partitions.items():
                if number in found:
                    partition.backlog.extend(found[number])
                    self._heard_at.pop(number, None)
                elif self._member.settled:
                    if not found:
                        partition.advance(self._member.position(number))
                    if self._clients.input.compacted:
                        self._cross_void(partition)
        elif time.monotonic() - self._polled_at > 5 * POLL_SECONDS:
            self._member.poll(set(), 0)
        else:
            return
        self._polled_at = time.monotonic()

    def _cross_void(self, partition: Partition) -> None:
        """Move past offsets at the end that compaction has left with no batch at all, as some brokers do."""
        number, now = partition.number, time.monotonic()
        if partition.position >= self._watch.ends.get(number, 0):
            self._heard_at.pop(number, None)
        elif now - self._heard_at.setdefault(number, now) > QUIET_SECONDS:
            del self._heard_at[number]
            messages, position = self._clients.reader.read(self._context.options.input, number, partition.position)
            if not messages:
                partition.advance(position)
                partition.rewind()

    def _work(self) -> None:
        self._recover()
        for partition in self._partitions.values():
            if partition.backlog and not self._health.stopping:
                partition.step(self._scorer)
                self._commit_if_due()
                if time.monotonic() - self._polled_at > 5 * POLL_SECONDS:
                    # Its turn comes last after the poll, so that every partition gets one.
                    self._partitions[partition.number] = self._partitions.pop(partition.number)
                    break
        self._outbox.release()
        if self._scorer.waiting_for:
            time.sleep(POLL_SECONDS)
        self._upkeep()
        self._commit_if_due()

    def _recover(self) -> None:
        deadline = time.monotonic() + POLL_SECONDS
        while self._recovering and time.monotonic() < deadline:
            number, steps = next(iter(self._recovering.items()))
            try:
                next(steps)
            except StopIteration as done:
                del self._recovering[number]
                self._partitions[number] = partition = done.value
                self._scorer.partitions[number] = partition.streams
                partition.rewind()
                # The starting point must be on record before any row is answered from it.
                self._commit()

    def _upkeep(self) -> None:
        now = time.monotonic()
        earned = UPKEEP_SHARE * (now - self._upkeep_at)
        self._upkeep_credit, self._upkeep_at = min(self._upkeep_credit + earned, max(earned, _UPKEEP_BURST)), now
        partitions = self._partitions.values()
        while time.monotonic() - now < self._upkeep_credit and (
            self._memory.evict_oldest(unused_since=now - self._context.options.idle_after)
            or sum(partition.streams.save_oldest(partition.position, partition.replaying) for partition in partitions)
            or any(partition.streams.preload() for partition in partitions)
        ):
            pass
        self._upkeep_credit -= time.monotonic() - now

    def _commit_if_due(self) -> None:
        partitions = self._partitions.values()
        waited = time.monotonic() - self._committed_at >= self._outbox.COMMIT_SECONDS
        if waited or sum(partition.store.unsettled_bytes for partition in partitions) > MAX_UNSETTLED_BYTES:
            self._commit()

    def _prepare(self, checkpoint: bool) -> dict[int, Commit] | None:
        """Everything that comes before a commit, and the offsets to commit; None if nothing has changed."""
        partitions = self._partitions.values()
        due = [p for p in partitions if p.streams.manifest_due(p.position, checkpoint)]
        if not (due or self._outbox.uncommitted or any(p.commit != p.committed for p in partitions)):
            return None
        self._settle()
        for partition in due:
            partition.streams.publish(partition.position, partition.delivered)
        self._settle()
        self._manifests = len(due)
        return {partition.number: partition.commit for partition in partitions}

    def _settle(self) -> None:
        self._outbox.settle()
        for partition in self._partitions.values():
            partition.store.resolve()

    def _commit(self, checkpoint: bool = False) -> None:
        if (offsets := self._prepare(checkpoint)) is not None:
            self._outbox.commit(self._member, offsets)
            self._context.metrics.checkpoints.inc(self._manifests)
            self.has_committed = True
            for partition in self._partitions.values():
                partition.accepted()
                self.has_advanced |= partition.delivered > partition.taken_over_at
        self._committed_at = time.monotonic()

    def _before_rebalance(self) -> Mapping[int, Commit]:
        offsets = self._prepare(checkpoint=True)
        return {} if offsets is None else self._outbox.commit_in_rebalance(self._member, offsets)

    def _reassign(self, assigned: set[int]) -> None:
        """Keep in memory each partition that comes back as it was left, and recover the others."""
        if max(assigned, default=0) >= self._topics[self._context.options.state].partitions:
            raise KafkaFailure(f"{self._context.options.input} has new partitions, which the state topic needs too")
        if assigned - self._partitions.keys():
            # Another worker may have met a remade input first, and its state must not be taken for an older topic's.
            check_unchanged(self._clients.connection, self._clients.input)
        self._drop(lambda p: p.number not in assigned or self._member.committed(p.number) != p.commit)
        for partition in self._partitions.values():
            partition.accepted()
            partition.rewind()
        self._recovering = {
            number: Partition.take_over(self._context, self._clients, number, self._memory)
            for number in sorted(assigned - self._partitions.keys())
        }
        self._watch.partitions = sorted(assigned)
        log.info("this worker has partitions %s of %s", sorted(assigned), self._context.options.input)

    def _drop(self, condition: Callable[[Partition], bool]) -> None:
        for partition in list(filter(condition, self._partitions.values())):
            partition.streams.release_all()
            del self._partitions[partition.number], self._scorer.partitions[partition.number]
        for steps in self._recovering.values():
            steps.close()

    def _report(self) -> None:
        if self._watch.silence > PATIENCE:
            raise Outage(f"no answer about {self._context.options.input} for {PATIENCE:.0f} s")
        partitions, now = self._partitions.values(), time.monotonic()
        behind = any(p.position < self._watch.ends.get(p.number, 0) for p in partitions)
        # A client that has lost its way reports nothing; its polls just stay empty.
        if not self._watch.connected or not (self._member.rebalancing or (behind and not self._fetched)):
            self._flowing_at = now
        elif now - self._flowing_at > STUCK_SECONDS:
            raise KafkaFailure(f"the consumer has got nowhere for {STUCK_SECONDS:.0f} s, though Kafka answers")
        if self._member.rebalancing:
            self._health.waiting_for = "joining the group"
        elif self._scorer.waiting_for and any(partition.backlog for partition in partitions):
            self._health.waiting_for = self._scorer.waiting_for
        elif self._recovering or any(partition.replaying for partition in partitions):
            self._health.waiting_for = "recovering state"
        else:
            self._health.waiting_for = None
        self._context.metrics.known_streams.set(sum(len(partition.streams.known) for partition in partitions))

    def _lags(self) -> dict[int, int]:
        ends, owned = self._watch.ends, self._partitions.copy()
        return {number: max(ends[number] - owned[number].delivered, 0) for number in owned.keys() & ends.keys()}

    def _finish(self) -> None:
        self._commit()
        for partition in self._partitions.values():
            while self._health.time_to_save and partition.streams.save_oldest(0, False, regardless=True):
                self._commit_if_due()
        self._commit(checkpoint=True)
        # Once more, for the deletions that the last one allowed.
        self._commit()

    def _leave(self) -> None:
        self._health.waiting_for, self._health.connected = "connecting to Kafka", lambda: False
        self._context.metrics.lags = dict
        self._context.metrics.known_streams.set(0)
        self._drop(lambda _: True)
