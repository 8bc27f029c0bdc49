"""kafka-python's connections, changed so that one silent broker cannot hold up a client that has others to ask."""

from __future__ import annotations

import itertools
import math
import time
from collections import deque
from typing import Any

from kafka import errors
from kafka.future import Future
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector
from kafka.protocol.metadata import FindCoordinatorRequest, MetadataRequest

ANSWER_MS = 5000
"""For a handshake at its first try, and for a question that any other broker could answer as well."""
METADATA_AGE_MS = 3000
"""How late a client may learn of a broker that has gone, a partition that was added, or a topic that was remade."""
_HEAD_START_SECONDS = 0.25
"""How long one address is tried alone, before the next is tried beside it."""
_SUSPECT_SECONDS = 60.0
_PAUSE_MS = 50


class Unreachable(errors.KafkaTimeoutError):
    def __init__(self, causes: list[BaseException]) -> None:
        super().__init__("no broker answered")
        self.causes = causes


def network_client(**config: Any) -> Any:
    """For kafka-python's setting `kafka_client`."""
    selector = NetworkSelector(**config)
    return _Client(selector, _Connections(selector, **config))


class _Client(KafkaNetClient):
    """The producer sends a transaction's request again only after two exact signs of a lost broker.

    After any other it forgets the request, or gives up for good.
    """

    def await_ready(self, node_id: Any, timeout_ms: float = ANSWER_MS) -> bool:
        try:
            return bool(super().await_ready(node_id, timeout_ms))
        except errors.KafkaConnectionError:
            self.poll(timeout_ms=_PAUSE_MS)
            return False

    def send(self, node_id: Any, request: Any, **_: Any) -> Any:
        def fail(error: Exception) -> None:
            is_lost = isinstance(error, errors.RetriableError)
            answer.failure(errors.KafkaConnectionError(f"no answer from broker {node_id}") if is_lost else error)

        answer = Future()
        super().send(node_id, request).add_callback(answer.success).add_errback(fail)
        return answer


class _Connections(KafkaConnectionManager):
    def __init__(self, selector: Any, /, **config: Any) -> None:
        super().__init__(selector, **config)
        # kafka-python's clients do not pass these two on.
        self.cluster.config["allow_auto_create_topics"] = False
        self.config["socket_connection_setup_timeout_ms"] = ANSWER_MS
        self._failed_at: dict[Any, float] = {}
        self._members: set[int] = set()
        self.cluster.add_listener(self._hang_up_on_leavers)
        self._refresh_loop, self.cluster._refresh_loop = self.cluster._refresh_loop, self._keep_refreshing

    async def _keep_refreshing(self) -> None:
        """The client's loop of metadata refreshes ends for good if one that it waits for fails."""
        while not self.closed:
            try:
                await self._refresh_loop()
                return
            except errors.KafkaError:
                if not self.bootstrapped:
                    raise

    async def _do_bootstrap(self, deadline: float | None) -> bool:
        """Learn of the cluster from whichever address answers first."""
        names = [broker.node_id for broker in self.cluster.bootstrap_brokers()]
        causes: deque[BaseException] = deque(maxlen=50)
        try:
            for name in itertools.cycle(names):
                if self.closed or time.monotonic() > (deadline or math.inf):
                    break
                self._dial(name, causes)
                await self._bootstrap_wakeup(_HEAD_START_SECONDS)
                for ready in names:
                    if ready in self._conns and self._conns[ready].connected and await self._learn_from(ready, causes):
                        self.cluster.start_refresh_loop()
                        return True
            raise Unreachable(list(causes))
        finally:
            for name in names:
                self.close(name)

    def _dial(self, name: str, causes: deque[BaseException]) -> None:
        def failed(cause: BaseException) -> None:
            causes.append(cause)
            self.update_backoff(name)

        if name not in self._conns and not self.connection_delay(name):
            opening = self.get_connection(name, refresh_metadata_on_err=False, reset_backoff_on_connect=False)
            opening.init_future.add_callback(lambda _: self._bootstrap_wakeup.notify()).add_errback(failed)

    async def _learn_from(self, name: str, causes: deque[BaseException]) -> bool:
        try:
            await self.cluster.refresh_metadata(name)
        except errors.KafkaError as error:
            causes.append(error)
        return bool(self.cluster.brokers())

    def get_connection(self, node_id: Any, *arguments: Any, **named: Any) -> Any:
        is_new = node_id not in self._conns
        try:
            connection = super().get_connection(node_id, *arguments, **named)
        except errors.UnknownBrokerIdError:
            raise errors.NodeNotReadyError(node_id) from None
        if is_new:
            connection.close_future.add_errback(lambda _: self._failed_at.update({node_id: time.monotonic()}))
        return connection

    def send(self, request: Any, node_id: Any = None, request_timeout_ms: float | None = None) -> Any:
        if isinstance(request, MetadataRequest | FindCoordinatorRequest):
            request_timeout_ms = ANSWER_MS
        return super().send(request, node_id, request_timeout_ms)

    def least_loaded_node(self) -> Any:
        """The broker that is likeliest to answer: it has not failed of late, is connected, and owes no old answer."""
        now = time.monotonic()

        def doubt(name: int) -> tuple[float, bool, float, bool]:
            connection = self._conns.get(name)
            connected = bool(connection and connection.connected)
            waited = (
                max((now - sent for _, _, sent, *_ in list(connection.in_flight_requests)), default=0)
                if connection
                else 0
            )
            failed_at = self._failed_at.get(name, -math.inf)
            return max(failed_at, now - _SUSPECT_SECONDS), waited > 1 or not connected, waited, name != usual

        usual = super().least_loaded_node()
        names = [broker.node_id for broker in self.cluster.brokers()]
        names = [name for name in names if not self.connection_delay(name) and not self._is_paused(name)]
        return min(names, key=doubt, default=None)

    def _is_paused(self, name: int) -> bool:
        connection = self._conns.get(name)
        return bool(connection and connection.paused)

    def _hang_up_on_leavers(self, cluster: Any) -> None:
        """The cluster drops a hung broker within seconds, while a request to it may wait for minutes."""
        before, self._members = self._members, {broker.node_id for broker in cluster.brokers()}
        for number in before - self._members:
            for name in (number, f"coordinator-{number}"):
                if connection := self._conns.get(name):
                    connection.close(errors.KafkaConnectionError(f"broker {number} has left the cluster"))
