"""What a receiver is sent: the body, and the headers of Standard Webhooks."""

import asyncio
import base64
import hmac
from collections.abc import Sequence

from activity_service.jsontext import JsonObject, encode
from activity_service.ledger.ledger import Ledger
from activity_service.notifications.deliveries import Delivery, Summary
from activity_service.notifications.webhooks import SECRET_PREFIX
from activity_service.runtime import Runtime
from activity_service.times import SECOND, format_optional, format_time
from activity_service.tracking.api.shapes import show
from activity_service.tracking.record import Record

MAX_DATA_BYTES = 64 * 1024
_READS_AT_ONCE = 16


class Bodies:
    """A request may be a megabyte, and be told to 500 webhooks. So few are read at once, and one read serves many."""

    def __init__(self, runtime: Runtime, requests: Ledger[Record]) -> None:
        self._runtime = runtime
        self._requests = requests
        self._reads = runtime.shared(_reads)
        self._making: dict[tuple[str | None, int, str], asyncio.Task[bytes]] = {}

    async def of(self, delivery: Delivery) -> bytes:
        key = delivery.request.uuid if delivery.request else None, delivery.time, delivery.type
        if key not in self._making:
            self._making[key] = self._runtime.tasks.spawn(self._make(delivery))
            self._making[key].add_done_callback(lambda _: self._making.pop(key))
        return await asyncio.shield(self._making[key])

    async def _make(self, delivery: Delivery) -> bytes:
        async with self._reads:
            record = await self._requests.read(delivery.request.uuid) if delivery.request else None
            return body_of(delivery, record, self._runtime.clock(), upgraded=self._runtime.whole.is_upgraded)


def _reads(_: Runtime) -> asyncio.Semaphore:
    return asyncio.Semaphore(_READS_AT_ONCE)


def is_about(delivery: Delivery, record: Record) -> bool:
    """Another request may have taken the uuid since the event."""
    return record.born <= delivery.time


def body_of(delivery: Delivery, record: Record | None, now: int, *, upgraded: bool = True) -> bytes:
    envelope = {"type": delivery.type, "timestamp": format_time(delivery.time)}
    shown = show(record, now, upgraded=upgraded) if record and is_about(delivery, record) else None
    whole = shown and encode(envelope | {"data": shown})
    if whole and len(whole) <= MAX_DATA_BYTES:
        return whole
    return encode(envelope | {"data": _cut_down(delivery.request) if delivery.request else {}})


def headers_of(identity: str, body: bytes, secrets: Sequence[str], now: int) -> dict[str, str]:
    timestamp = str(now // SECOND)
    signed = f"{identity}.{timestamp}.".encode() + body
    keys = (base64.b64decode(secret.removeprefix(SECRET_PREFIX)) for secret in secrets)
    signatures = (f"v1,{base64.b64encode(hmac.digest(key, signed, 'sha256')).decode()}" for key in keys)
    return {
        "Content-Type": "application/json",
        "webhook-id": identity,
        "webhook-timestamp": timestamp,
        "webhook-signature": " ".join(signatures),
    }


def _cut_down(request: Summary) -> JsonObject:
    times = {name: format_optional(getattr(request, name)) for name in ("created", "started", "finished")}
    return {"uuid": request.uuid, "outcome": request.outcome, "error": request.error, **times, "truncated": True}
