"""A tracked request, as it is stored. These field names are a storage format: add to them, but never rename one."""

from functools import cached_property

from msgspec import Struct

from activity_service.jsontext import Json, JsonObject
from activity_service.times import LATEST, SECOND
from activity_service.traces import Trace
from activity_service.tracking.index.declared import Indexing, index
from activity_service.tracking.index.key_text import task_text

INITIATED, IN_PROGRESS, COMPLETE = STATES = (0, 1, 2)
SUCCEEDED, FAILED, CANCELED = OUTCOMES = ("succeeded", "failed", "canceled")
WAITING, BLOCKED, RUNNING = "waiting", "blocked", "running"
STATUSES = (WAITING, BLOCKED, RUNNING, *OUTCOMES)
ENTITY, CONCURRENCY, GROUP = WAITS = ("entity", "concurrency", "group")
"""What a request may wait for. Every request takes them in this order, so no two can wait for each other."""
MANUAL, AUTOMATIC = "MANUAL", "AUTOMATIC"
"""How a trigger came to make a request."""


class Moment(Struct, frozen=True, array_like=True):
    """One version in a request's history."""

    version: int
    time: int
    state: int
    display_message: str | None
    progress: int | float | None
    by: str | None = None


class Lease(Struct, frozen=True):
    token: str
    """Its fingerprint."""
    expires: int
    length: int
    """What each report renews it to."""


class Blocked(Struct, frozen=True, omit_defaults=True):
    """A request's place in the line in which it waits."""

    place: int
    state: int
    """Which it takes at its turn."""
    by: str = ENTITY


class Concurrency(Struct, frozen=True):
    per: str
    max: int
    place: int = 0
    """It is taken at the POST, and counts once the request has its entity."""


class Membership(Struct, frozen=True, omit_defaults=True):
    parent: str
    parent_born: int = 0
    place: int = 0
    """In the line for the group's slots. It is 0 if the group has no `max_running`."""

    @property
    def group(self) -> str:
        return life(self.parent, self.parent_born)


class Members(Struct, frozen=True, omit_defaults=True):
    total: int = 0
    succeeded: int = 0
    failed: int = 0
    canceled: int = 0

    @property
    def ended(self) -> int:
        return self.succeeded + self.failed + self.canceled

    @property
    def in_flight(self) -> int:
        return self.total - self.ended

    @property
    def events(self) -> int:
        """It only grows, so of two counts it tells the later."""
        return self.total + self.ended


class Group(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What a request that stands for many has besides."""

    max_running: int | None = None
    stop_after: int | None = None
    tolerate: int = 0
    seal_within: int
    """In seconds."""
    sealed: bool = False
    stopping: str | None = None
    """The code with which it will fail."""
    members: Members = Members()
    source: str | None = None
    """The life of the group whose failures the service is still adding to this one."""
    secrets: JsonObject | None = None
    """For those."""


def life(uuid: str, born: int) -> str:
    """Names a request for good, though its uuid may be used again."""
    return f"{uuid}:{born}"


def uuid_of(life: str) -> str:
    return life.partition(":")[0]


class Attempt(Struct, frozen=True, omit_defaults=True):
    """One claim of queued work. It has no end while it runs."""

    number: int
    started: int
    worker: str | None = None
    ended: int | None = None
    end: str | None = None
    error: JsonObject | None = None


class Work(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What a request in a queue has besides."""

    queue: str
    ready: int
    """When it was posted, or was last handed back for."""
    not_before: int | None = None
    max_attempts: int = 3
    attempt: int = 0
    lease: Lease | None = None
    """The latest, which may have run out."""
    last_error: JsonObject | None = None
    secrets: JsonObject | None = None
    had_secrets: bool = False
    """Set when they are erased."""
    priority: int = 0
    allowance: int | None = None
    """How far ahead its deadline lay when it was posted."""
    attempts: tuple[Attempt, ...] = ()

    def is_leased(self, now: int) -> bool:
        return self.lease is not None and now < self.lease.expires

    @property
    def claimable(self) -> int | None:
        """From when it can be claimed. None once its attempts are used up."""
        if self.attempt >= self.max_attempts:
            return None
        return max(1, self.lease.expires if self.lease else self.ready, self.not_before or 0)

    @property
    def rank(self) -> int | None:
        """The time by which it is ordered in its queue: when it can be claimed, less any head start."""
        if self.priority and not self.attempt and (self.not_before or 0) <= self.ready:
            return max(1, self.ready - self.priority * SECOND)
        return self.claimable

    @property
    def exhausted(self) -> int | None:
        """When its last attempt ends, once that has begun."""
        return None if self.attempt < self.max_attempts else self.lease.expires if self.lease else 0


class Record(Struct, frozen=True, kw_only=True, omit_defaults=True, dict=True):
    uuid: str
    version: int = 0
    state: int = INITIATED

    task_id: str | None = None
    method: str | None = None
    url: str | None = None
    headers: JsonObject | None = None
    body: Json = None
    display_message: str | None = None
    progress: int | float | None = None
    data: JsonObject = {}

    outcome: str | None = None
    result: Json = None
    error: JsonObject | None = None

    created: int
    updated: int = 0
    started: int | None = None
    finished: int | None = None
    deadline: int | None = None
    ttl: int

    exclusive: str | None = None
    ticket: str | None = None
    """The ticket of the entity's lock, under which it holds the entity."""
    waits: bool = False
    """It was posted to wait for its entity, whether or not it had to."""
    blocked: Blocked | None = None
    concurrency: Concurrency | None = None
    membership: Membership | None = None
    group: Group | None = None
    work: Work | None = None
    trigger: JsonObject | None = None
    activity: JsonObject | None = None
    retry_of: str | None = None
    trace: Trace | None = None
    created_by: str | None = None
    ended_by: str | None = None
    periods: dict[str, int] = {}
    """The level of each index that keeps its complete keys for less than a day. It is set once, at its end."""
    digest: str = ""
    """Of the POST that created it."""
    history: tuple[Moment, ...] = ()

    @property
    def queue(self) -> str | None:
        return self.work.queue if self.work else None

    @property
    def born(self) -> int:
        """When its first version was written. A uuid may be used again, and this tells one life from the next."""
        return self.history[0].time if self.history else self.created

    @property
    def life(self) -> str:
        return life(self.uuid, self.born)

    @property
    def in_flight(self) -> bool:
        return self.state != COMPLETE

    @property
    def blocked_by(self) -> str | None:
        return self.blocked.by if self.blocked else None

    @property
    def parent(self) -> str | None:
        return self.membership.parent if self.membership else None

    @property
    def task_key(self) -> str | None:
        return None if self.task_id is None else task_text(self.task_id)

    @property
    def seal_by(self) -> int | None:
        group = self.group
        is_waiting = group and self.in_flight and not (group.sealed or group.stopping or group.source)
        return self.born + group.seal_within * SECOND if group and is_waiting else None

    def status(self, now: int) -> str:
        """It changes with no new version when a lease runs out."""
        running = self.work.is_leased(now) if self.work else self.state == IN_PROGRESS
        return self.outcome or (BLOCKED if self.blocked else RUNNING if running else WAITING)

    @property
    def expires(self) -> int | None:
        return min(LATEST, self.finished + self.ttl * SECOND) if self.finished is not None and self.ttl else None

    @property
    def due(self) -> int | None:
        """When it fails or stops, unless something is written first."""
        ends = (self.deadline, self.work.exhausted if self.work else self.seal_by) if self.in_flight else ()
        return min((end for end in ends if end is not None), default=None)

    @property
    def is_indexed(self) -> bool:
        """Whether `indexing` has been worked out, and so costs nothing."""
        return "indexing" in vars(self)

    @cached_property
    def indexing(self) -> Indexing:
        fields = {"task_id": self.task_id, "method": self.method, "url": self.url, "outcome": self.outcome}
        trigger = self.trigger["name"] if self.trigger else None
        per, is_member = self.concurrency.per if self.concurrency else None, self.membership is not None
        return index(self.data, fields | {"queue": self.queue}, self.exclusive, trigger, self.retry_of, per, is_member)
