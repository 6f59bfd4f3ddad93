"""The routes of named values, and of the record of connections and subscriptions."""

from collections.abc import Callable

from aiohttp import web

from activity_service.errors import Invalid
from activity_service.jsontext import JsonObject
from activity_service.live import tables
from activity_service.live.connections import Hub
from activity_service.live.values import Value, Values, show_value
from activity_service.store import Row, Table
from activity_service.times import CursorTime, format_optional, format_time
from activity_service.tracking import steering
from activity_service.web.access import READ, WRITE
from activity_service.web.endpoints import IF_MATCH, Call, Endpoint
from activity_service.web.fields import Anything, Name, Shape, Text, Time
from activity_service.web.paging import PageParameters, Paging, page_of
from activity_service.web.plain import Expiring
from activity_service.web.replies import etag, no_content, reply
from activity_service.web.tokens import Token

VALUE = "/v1/values/{name}"
_CONNECTED, _SUBSCRIBED = ("connected", "disconnected"), ("subscribed", "unsubscribed")


class NamedValue(Expiring):
    name = Name("The name in the path. It may be repeated here.")
    value = Anything("Any JSON.", required=True)


class Connection(Shape):
    id = Text("As in the socket's first frame, or the header Connection-Id.", required=True)
    user = Text("The token's user, or the one that a key named.")
    transport = Text("How it is connected.", among=("events", "socket"), required=True)
    status = Text("Whether it lasts.", among=_CONNECTED, required=True)
    connected_at = Time("When it began.", required=True)
    disconnected_at = Time("When it ended.")
    reason = Text("Why it ended.")
    expires = Time("When this record will be removed.")


class Subscription(Shape):
    topic = Text("As the client spelled it.", required=True)
    connection = Text("The connection's id.", required=True)
    status = Text("Whether it lasts.", among=_SUBSCRIBED, required=True)
    subscribed_at = Time("When it began.", required=True)
    unsubscribed_at = Time("When it ended.")
    reason = Text("Why it ended.")
    expires = Time("When this record will be removed.")


class ConnectionParameters(PageParameters):
    user = Name("Whose connections.", required=True)
    status = Text("Only those with this status.", among=_CONNECTED)


class SubscriptionParameters(PageParameters):
    topic = Text("Subscriptions to this topic, however it was spelled.")
    connection = Name("Subscriptions of this connection.")
    status = Text("Only those with this status.", among=_SUBSCRIBED)


def _reads_value(token: Token, call: Call) -> bool:
    return token.may_read(f"value:{call.name('name')}")


def _sets_value(token: Token, call: Call) -> bool:
    return token.may_set(call.name("name"))


class ValueRoutes:
    def __init__(self, values: Values) -> None:
        self._values = values

    @Endpoint("GET", VALUE, (READ,), {200: NamedValue}, token=_reads_value)
    async def read(self, call: Call) -> web.Response:
        """Read a named value."""
        steering.check_value_read(call.caller, call.name("name"))
        value = await self._values.read(call.name("name"))
        return reply(show_value(value), headers=etag(value.version))

    @Endpoint(
        "PUT", VALUE, (WRITE,), {200: NamedValue, 201: NamedValue}, body=NamedValue, headers=IF_MATCH, token=_sets_value
    )
    async def put(self, call: Call) -> web.Response:
        """Set a named value."""
        steering.check_value_change(call.caller, call.name("name"))
        sent = Value(name=call.name("name"), value=call.body["value"], ttl=call.body.get("ttl") or 0)
        value, made = await self._values.put(sent, call.precondition)
        return reply(show_value(value), 201 if made else 200, etag(value.version))

    @Endpoint("DELETE", VALUE, (WRITE,), {204: None}, headers=IF_MATCH, token=_sets_value)
    async def delete(self, call: Call) -> web.Response:
        """Remove a named value."""
        steering.check_value_change(call.caller, call.name("name"))
        await self._values.delete(call.name("name"), call.precondition)
        return no_content()


class PresenceRoutes:
    def __init__(self, hub: Hub) -> None:
        self._presence = hub.presence
        self._topics = hub.topics

    @Endpoint("GET", "/v1/connections/{id}", (READ,), {200: Connection})
    async def connection(self, call: Call) -> web.Response:
        """Read a connection, of any instance."""
        return reply(_show_connection(await self._presence.read_connection(call.name("id"))))

    @Endpoint("GET", "/v1/connections", (READ,), {200: page_of(Connection)}, parameters=ConnectionParameters)
    async def connections(self, call: Call) -> web.Response:
        """List a user's connections, newest first."""
        return await self._list(call, tables.CONNECTION_BY_USER, call.parameters["user"], _show_connection)

    @Endpoint("GET", "/v1/subscriptions", (READ,), {200: page_of(Subscription)}, parameters=SubscriptionParameters)
    async def subscriptions(self, call: Call) -> web.Response:
        """List the subscriptions to a topic, or of a connection, newest first."""
        topic, connection = call.parameters.get("topic"), call.parameters.get("connection")
        if topic is not None:
            wanted = {"connection": connection} if connection else {}
            key = self._topics.read(topic).key
            return await self._list(call, tables.SUBSCRIPTION_BY_TOPIC, key, _show_subscription, **wanted)
        if connection is None:
            raise Invalid("topic, connection: neither is given. Send one of the two.")
        return await self._list(call, tables.SUBSCRIPTION_BY_CONNECTION, connection, _show_subscription)

    async def _list(
        self, call: Call, table: Table, owner: str, show: Callable[[Row], JsonObject], **wanted: object
    ) -> web.Response:
        if status := call.parameters.get("status"):
            wanted["active"] = status in (_CONNECTED[0], _SUBSCRIBED[0])
        paging = Paging(call.parameters, [table.name, owner])
        rows = await self._presence.find(table, owner, paging.after(tuple[CursorTime, str]), paging.limit + 1, **wanted)
        return reply(paging.first(rows, lambda row: (row["recency"], row["id"]), show))


def _show_connection(row: Row) -> JsonObject:
    return {"id": row["id"], "user": row["user_id"] or None, "transport": row["transport"], **_span(row, *_CONNECTED)}


def _show_subscription(row: Row) -> JsonObject:
    return {"topic": row["topic"], "connection": row["connection"], **_span(row, *_SUBSCRIBED)}


def _span(row: Row, active: str, ended: str) -> JsonObject:
    return {
        "status": active if row["active"] else ended,
        f"{active}_at": format_time(row["began"]),
        f"{ended}_at": format_optional(row["ended"] or None),
        "reason": row["reason"] or None,
        "expires": format_optional(row["expires"] or None),
    }
