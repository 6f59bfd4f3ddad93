"""A namespace that holds every kind of item, with a mark of its own in the content."""

from dataclasses import dataclass
from uuid import NAMESPACE_OID, uuid5

from tests.live.clients import Events, Socket
from tests.notifications.receivers import deliveries, settled
from tests.support.teams import team
from tests.support.waiting import eventually
from tests.tracking.calls import answer, create

MARKS = {"default": "amber", "pay": "violet", "pay-2": "indigo"}
SHARED = "shared"
REQUESTS_OF_A_NAME = 6

_YEARLY = "0 0 29 2 *"


@dataclass
class Items:
    """One of each kind under one name, and what the service chose for them. By default, they were never made."""

    name: str
    post: str = "0" * 32
    connection: str = "0" * 16
    delivery: str = "0" * 32
    retry: str = "0" * 32
    hook_secret: str = "0" * 32
    lease_token: str = "0" * 32

    @property
    def job(self):
        return str(uuid5(NAMESPACE_OID, self.name))

    @property
    def canceled(self):
        return str(uuid5(NAMESPACE_OID, f"{self.name} canceled"))

    @property
    def group(self):
        return str(uuid5(NAMESPACE_OID, f"{self.name} group"))

    @property
    def topics(self):
        name = self.name
        return [
            f"request:{self.job}",
            f"query:server={name}",
            f"value:{name}",
            f"feed:user:{name}",
            f"feed:site:{name}",
        ]


class Tenant:
    """It has one set of items under the names and uuids that every tenant uses, and one under names of its own."""

    def __init__(self, api, receiver):
        self.api, self.receiver = api, receiver
        self.namespace, self.mark = api.namespace, MARKS[api.namespace]
        self.shared, self.own = Items(SHARED), Items(f"only-{self.mark}")
        self.url = f"{receiver.url}/{self.mark}"
        self.token = None
        self.subscribers = []

    @classmethod
    async def join(cls, api, namespace, receiver):
        tenant = cls(await team(api, namespace, name=MARKS[namespace]), receiver)
        terms = {"sub": SHARED, "topics": ["*"], "set": ["*"], "fields": ["display_message", "data"]}
        tenant.token = (await tenant.api.post("/v1/tokens", json=terms)).json["token"]
        return tenant

    @property
    def signs(self):
        """Any of them in a text shows that it tells of this namespace."""
        chosen = [value for items in (self.shared, self.own) for value in vars(items).values() if value != SHARED]
        return [self.mark, self.own.job, self.own.canceled, *chosen]

    @property
    def received(self):
        return [each for each in self.receiver.received if each.path.endswith(self.mark)]

    async def fill(self, items, elsewhere):
        """One subscriber is on another instance, which learns of changes from the journal."""
        await self._configure(items)
        await self._work(items)
        items.post = await self.post(items.name)
        for transport, api in ((Events, self.api.at(elsewhere)), (Socket, self.api)):
            subscriber = await transport.open(api, *items.topics, key=api.key, user=items.name)
            items.connection = items.connection if transport is Socket else subscriber.id
            self.subscribers.append((items, subscriber))
        await settled(self.api, name=items.name)
        items.delivery = (await deliveries(self.api, items.name))[0]["id"]

    async def post(self, name):
        body = {"user": f"{name}-poster", "type": name, "site": name, "data": {"title": self.mark}}
        identity = answer(await self.api.post("/v1/activities", json=body), 202)["id"]

        async def is_processed():
            return answer(await self.api.get(f"/v1/activities/{identity}"))["status"] == "PROCESSED"

        await eventually(is_processed, 60)
        return identity

    async def _configure(self, items):
        name, mark = items.name, self.mark
        bodies = {
            f"users/{name}": {"email": f"{name}@example.org", "first_name": mark},
            f"users/{name}-poster/followers/{name}": None,
            f"users/{name}/followers/{mark}": None,
            f"sites/{name}": {"public": True},
            f"sites/{name}/members/{mark}": None,
            f"templates/{name}/json": {"template": mark + " {{ data.title }}"},
            f"values/{name}": {"value": mark},
            f"queues/{name}": {"max_running": 2},
            f"webhooks/{name}": {"url": self.url, "events": ["request.canceled"], "query": f"server={name}"},
            f"monitors/{name}": {"query": f"job={mark}", "schedule": _YEARLY},
            f"keys/{name}": {"scopes": ["read"]},
            f"roles/{name}": {"claim": "groups", "value": mark, "scopes": ["read"]},
        }
        for path, body in bodies.items():
            reply = await self.api.put(f"/v1/{path}", **{"json": body} if body else {})
            assert reply.status < 300, (path, reply)
        for feed in ("users", "sites"):
            answer(await self.api.post(f"/v1/feeds/{feed}/{name}/controls", json={"app": mark}), 201)
        trigger = {"schedule": _YEARLY, "request": {"queue": "runs", "display_message": mark}}
        made = answer(await self.api.put(f"/v1/triggers/{name}", json=trigger), 201)
        items.hook_secret = made["hook_url"].rpartition("/")[2]
        answer(await self.api.post(made["hook_url"]), 201)

    async def _work(self, items):
        """A group's job on its second attempt, a request in line behind it, and a job that was canceled and retried."""
        api, name, mark = self.api, items.name, self.mark
        data = {"indices": ["server", mark], "server": name, mark: mark}
        job = {"queue": name, "display_message": mark, "data": data}
        await create(api, uuid=items.group, display_message=mark, group={"max_running": 1})
        limited = {"parent": items.group, "concurrency": {"per": "server", "max": 1}}
        await create(api, uuid=items.job, exclusive="server", secrets={"password": mark}, **job, **limited)
        first = await self._claim(name)
        error = {"error": {"code": mark, "message": mark}}
        answer(
            await api.post(
                f"/v1/requests/{items.job}/release", json=error | {"delay": 0}, headers={"Lease-Token": first}
            )
        )
        items.lease_token = await self._claim(name)
        answer(await api.post(f"/v1/requests/{items.job}/log", json={"lines": [mark]}))
        behind = {"exclusive": "server", "data": data | {"foreignKeys": ["parent"], "parent": items.job}}
        answer(await api.post("/v1/requests?on_conflict=wait", json=behind | {"display_message": mark}), 201)
        await create(api, uuid=items.canceled, **job)
        answer(await api.put(f"/v1/requests/{items.canceled}", json=error | {"state": 2, "outcome": "canceled"}))
        items.retry = answer(await api.post(f"/v1/requests/{items.canceled}/retry"), 201)["uuid"]

    async def _claim(self, queue):
        terms = {"lease": 3600, "worker": self.mark, "wait": 15}
        (job,) = answer(await self.api.post(f"/v1/queues/{queue}/claim", json=terms))["items"]
        assert job["secrets"] == {"password": self.mark}, "a claim leaks"
        return job["lease"]["token"]
