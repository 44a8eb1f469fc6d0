"""The RabbitMQ transport. It declares nothing: the broker's definitions make the topology.

A publish counts only once it is confirmed and was not returned. Any doubt ends in an error, and
the outbox sends again; receivers discard what they already have.
"""

import queue
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pika
import pika.exceptions
import pika.spec
from pika.adapters.thread_safe_connection import Channel

from protocol.envelope import Envelope
from protocol.errors import TransportError
from protocol.messages import Role
from protocol.transports.address import EXCHANGE, queue_name, routing_key
from protocol.transports.base import Delivery, UndeliverableError
from protocol.transports.dialling import Login, dial

PREFETCH = 16
_LOST = "The connection to the broker was lost. Nothing is lost; it will be sent or fetched again."


@contextmanager
def broker_errors() -> Iterator[None]:
    try:
        yield
    except pika.exceptions.ChannelClosedByBroker as error:
        raise TransportError(
            f"The broker closed the channel ({error.reply_code}): this member's queue is missing "
            "or down, or it lacks the right. Have the broker load the definitions that "
            "`disah broker setup` writes from the latest roster."
        ) from None
    except (pika.exceptions.AMQPError, pika.exceptions.ChannelError, OSError):
        raise TransportError(_LOST) from None


class RabbitTransport:
    def __init__(self, login: Login, name: str, role: Role) -> None:
        self._login = login
        self._queue = queue_name(name, role)
        self._arrivals: queue.SimpleQueue[tuple[int, bytes] | None] = queue.SimpleQueue()
        self._confirms: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._publisher: Channel | None = None
        self._consuming = False
        self._connection = dial(login, self._on_close)
        try:
            with broker_errors():
                self._receiver = self._connection.channel()
        except TransportError:
            self.close()
            raise

    def send(self, envelope: Envelope) -> None:
        properties = pika.BasicProperties(
            content_type="application/vnd.disah.envelope",
            delivery_mode=pika.DeliveryMode.Persistent,
            user_id=self._login.username,
        )
        key = routing_key(envelope.label)
        with broker_errors():
            channel = self._publisher or self._open_publisher()
            channel.basic_publish(EXCHANGE, key, envelope.data, properties, mandatory=True)
        outcome = self._await_confirm(channel)
        if outcome == "ack":
            return
        # A channel that was nacked during a leader election stays nacked, and a return is followed
        # by an ack that must not be taken for the next publish's. A new channel ends both.
        self._publisher = None
        channel.abort(timeout=2)
        recipient = envelope.label.recipient
        raise UndeliverableError(
            f"The broker has no queue for {recipient}. Run `disah broker setup` with the latest "
            "roster; the message will be sent again."
            if outcome == "returned"
            else f"The broker would not take a message for {recipient}: the queue is full or has "
            "no leader. It will be sent again."
        )

    def receive(self, wait: float) -> Iterator[Delivery]:
        if not self._consuming:
            # Only a get can tell that the queue is empty, so the backlog is fetched that way.
            fetched = False
            while delivery := self._get():
                fetched = True
                yield delivery
            if fetched or wait <= 0:
                return
            self._consume()
        while True:
            if not self._receiver.is_open:
                raise TransportError(_LOST)
            try:
                arrival = self._arrivals.get(timeout=wait)
            except queue.Empty:
                return
            if arrival is None:
                raise TransportError(_LOST)
            yield Delivery(arrival[1], partial(self._acknowledge, arrival[0]))
            wait = 0

    def close(self) -> None:
        self._connection.abort(timeout=5)

    def _on_close(self) -> None:
        self._arrivals.put(None)
        self._confirms.put("closed")

    def _open_publisher(self) -> Channel:
        confirms = self._confirms = queue.SimpleQueue()

        def on_confirm(frame: Any) -> None:
            confirms.put("ack" if isinstance(frame.method, pika.spec.Basic.Ack) else "nack")

        channel = self._connection.channel()
        channel.add_on_return_callback(lambda *_: confirms.put("returned"))
        channel.confirm_delivery(on_confirm)
        self._publisher = channel
        return channel

    def _await_confirm(self, channel: Channel) -> str:
        until = time.monotonic() + self._login.timeout
        while time.monotonic() < until:
            try:
                outcome = self._confirms.get(timeout=0.1)
            except queue.Empty:
                if channel.is_open or not self._connection.is_open:
                    continue
                raise TransportError(
                    "The broker refused to let this member publish. Have it load the definitions "
                    "that `disah broker setup` writes from the latest roster."
                ) from None
            if outcome == "closed":
                raise TransportError(_LOST)
            return outcome
        raise TransportError(
            "The broker did not confirm a message in time; it may be short of memory or disk. "
            "The message will be sent again."
        )

    def _get(self) -> Delivery | None:
        with broker_errors():
            method, _, body = self._receiver.basic_get(self._queue, timeout=self._login.timeout)
        if method is None:
            return None
        return Delivery(body or b"", partial(self._acknowledge, method.delivery_tag))

    def _consume(self) -> None:
        def on_message(_channel: Any, method: Any, _properties: Any, body: bytes) -> None:
            self._arrivals.put((method.delivery_tag, body))

        with broker_errors():
            self._receiver.add_on_cancel_callback(lambda _: self._arrivals.put(None))
            self._receiver.basic_qos(prefetch_count=PREFETCH)
            self._receiver.basic_consume(self._queue, on_message)
        self._consuming = True

    def _acknowledge(self, tag: int) -> None:
        with broker_errors():
            self._receiver.basic_ack(tag)
