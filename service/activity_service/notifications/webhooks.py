"""Webhooks: who is told of which events."""

import base64
from collections.abc import Iterator
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from activity_service.actors import SERVICE, Actor, acting, doing
from activity_service.errors import Invalid, OverLimit
from activity_service.journal.log import Journal
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.named import Named
from activity_service.ledger.plain import Plain, PlainKind
from activity_service.ledger.preconditions import ANY_VERSION, Precondition
from activity_service.ledger.registry import Registry
from activity_service.notifications.events import Event, events_in, has_events, query_in
from activity_service.notifications.registry import Snapshot
from activity_service.notifications.tables import WEBHOOK
from activity_service.runtime import Runtime
from activity_service.times import DAY, SECOND
from activity_service.tracking.record import Record
from activity_service.tracking.redaction import Redactor
from activity_service.tracking.search.query import Query

MAX_WEBHOOKS = 500
SECRET_PREFIX = "whsec_"
_MOST_SUBSCRIPTIONS = 50
_MOST_BEFORE = 500
_redact = Redactor((), urls=True)


class Boundary(Struct, frozen=True):
    """When a PUT took effect, among the events.

    An event is stamped before it commits, so one with a slightly earlier stamp may yet come after the PUT. Such events
    count as later ones, except those in `before`, which were seen to have committed already.
    """

    stamp: int
    earliest: int
    before: tuple[str, ...] = ()


class Subscription(Struct, frozen=True, omit_defaults=True):
    events: tuple[str, ...]
    query: str
    start: Boundary
    end: Boundary | None = None

    def selects(self, event: Event) -> bool:
        return event.type in self.events and query_in(self.query).matches(event)

    def covers(self, event: Event) -> bool:
        started = event.stamp >= self.start.earliest and event.id not in self.start.before
        return started and (self.end is None or event.stamp < self.end.stamp or event.id in self.end.before)


class Webhook(Plain, frozen=True, kw_only=True):
    name: str
    id: str = ""
    """New each time that the name is used anew. Deliveries are stored under it."""
    url: str | None = None
    notify: str | None = None
    events: tuple[str, ...]
    query: str = ""
    enabled: bool = True
    base_url: str = ""
    """Of the service, as the PUT reached it."""
    created: int = 0
    secret: str | None = None
    old_secret: str | None = None
    old_secret_expires: int = 0
    subscriptions: tuple[Subscription, ...] = ()
    """What it asked for and when, for as long as the journal may hold an unread event of that time."""

    def wants(self, event: Event) -> bool:
        return any(each.covers(event) and each.selects(event) for each in self.subscriptions)

    def secrets(self, now: int) -> list[str]:
        return [each for each in (self.secret, self.old_secret if now < self.old_secret_expires else None) if each]

    @property
    def shown_url(self) -> str | None:
        return self.url and str(_redact({"url": self.url})["url"])


class _Webhooks(PlainKind[Webhook]):
    name = "webhook"
    table = WEBHOOK
    item_type = Webhook
    is_audited = True


class Webhooks(Named[Webhook]):
    def __init__(self, runtime: Runtime, journal: Journal, requests: Ledger[Record]) -> None:
        super().__init__(runtime, journal, _Webhooks())
        self.registry = Registry(runtime, self.ledger, partial(Snapshot[Webhook], _wanted_by))
        self._journal = journal
        self._requests = requests

    async def put(
        self, sent: Webhook, expected: Precondition = ANY_VERSION, *, dry: bool = False
    ) -> tuple[Webhook | None, Webhook]:
        """The webhook before and after."""
        others = {each.name: each for each in (await self.registry.current()).items}
        known = others.pop(sent.name, None)
        if known is None and len(others) >= MAX_WEBHOOKS:
            raise OverLimit(f"There are {MAX_WEBHOOKS} webhooks, which is the limit. Remove one first.")
        boundary = Boundary(0, 0) if dry else await self._boundary([sent, known] if known else [sent])
        new = replace(sent, id=self._runtime.token(), created=boundary.stamp, secret=None)
        secret = self._new_secret()

        def rule(found: Webhook | None, now: int) -> Webhook:
            hook = _edited(found, sent) if found else new
            if not (hook.url or hook.notify):
                raise Invalid("url: a webhook needs one, or else notify. Send one of the two.")
            if hook.url:
                hook = _signing_with(hook, sent.secret or hook.secret or secret, now)
            return self._subscribed(hook, boundary, now)

        return await self.save(sent.name, rule, expected, dry=dry)

    async def rotate(self, name: str) -> Webhook:
        secret = self._new_secret()

        def rule(hook: Webhook, now: int) -> Webhook:
            if not hook.url:
                raise Invalid("Messages for people are not signed, so this webhook has no secret to rotate.")
            return _signing_with(hook, secret, now)

        with doing("rotate"):
            return await self.change(name, rule)

    async def disable(self, gone: Webhook) -> None:
        """Unless it has been pointed elsewhere since."""

        def rule(hook: Webhook | None, now: int) -> Webhook | None:
            if hook is None or (hook.id, hook.url, hook.enabled) != (gone.id, gone.url, True):
                return hook
            return self._subscribed(replace(hook, enabled=False), Boundary(now, now), now)

        with acting(Actor(SERVICE, verb="disable")):
            await self.ledger.change(gone.name, rule)

    async def _boundary(self, hooks: list[Webhook]) -> Boundary:
        """Past `_MOST_BEFORE`, a few events from just before the PUT are delivered too."""
        runtime, now = self._runtime, self._runtime.clock()
        earliest = now - runtime.settle - runtime.skew
        recent = await self._journal.read_across(earliest - 1, now + runtime.skew)
        entries = [entry for entry in recent if entry.namespace == runtime.namespace and has_events(entry)]
        selections = [Subscription(hook.events, hook.query, Boundary(0, 0)) for hook in hooks]
        selected = [
            (entry, event.id)
            for entry in entries
            for event in events_in([entry])
            if any(each.selects(event) for each in selections)
        ][-_MOST_BEFORE:]
        heads = await self._requests.heads(list({entry.subject: None for entry, _ in selected if not entry.committed}))
        before = (
            event for entry, event in selected if entry.committed or entry.write_id in heads[entry.subject].lineage
        )
        return Boundary(now, earliest, tuple(before))

    def _subscribed(self, hook: Webhook, boundary: Boundary, now: int) -> Webhook:
        wanted = (hook.events, hook.query) if hook.enabled else None
        if wanted == next(((each.events, each.query) for each in hook.subscriptions if each.end is None), None):
            return hook
        # A write that had to wait for its turn moves the end of what went before, so that no event falls between.
        ended = map(partial(_ended, replace(boundary, stamp=max(now, boundary.stamp))), hook.subscriptions)
        forgotten = now - self._runtime.settings.journal_retention * SECOND
        kept = [each for each in ended if each.end and each.end.stamp > forgotten][1 - _MOST_SUBSCRIPTIONS :]
        return replace(hook, subscriptions=(*kept, *([Subscription(*wanted, boundary)] if wanted else ())))

    def _new_secret(self) -> str:
        return SECRET_PREFIX + base64.b64encode(self._runtime.random.randbytes(24)).decode()


def _wanted_by(hook: Webhook) -> Iterator[tuple[tuple[str, ...], Query]]:
    return ((each.events, query_in(each.query)) for each in hook.subscriptions)


def _ended(boundary: Boundary, subscription: Subscription) -> Subscription:
    return subscription if subscription.end else replace(subscription, end=boundary)


def _signing_with(hook: Webhook, secret: str, now: int) -> Webhook:
    if hook.secret in (None, secret):
        return replace(hook, secret=secret)
    return replace(hook, secret=secret, old_secret=hook.secret, old_secret_expires=now + DAY)


def _edited(found: Webhook, sent: Webhook) -> Webhook:
    """A reply hides `notify` and a URL's credentials, so a webhook that is read and sent back must keep them."""
    unchanged = sent.notify is None and sent.url == found.shown_url
    target = found if unchanged else sent
    terms = {name: getattr(sent, name) for name in ("events", "query", "enabled", "base_url")}
    return replace(found, url=target.url, notify=target.notify, **terms)
