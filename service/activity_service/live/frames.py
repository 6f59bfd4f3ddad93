"""What a client sends over the socket."""

import structlog

from activity_service import jsontext
from activity_service.errors import Forbidden, Invalid, Problem, TooLarge, quoted
from activity_service.jsontext import JsonObject
from activity_service.live.connections import Connection
from activity_service.live.values import Value, Values
from activity_service.memory.budgets import LIGHT_BYTES, Account, Budgets
from activity_service.settings import MAX_TTL
from activity_service.tracking.steering import check_value_change
from activity_service.web.access import WRITE, Caller
from activity_service.web.fields import Anything, Name, Shape, Text, Whole
from activity_service.web.gateway import Bug
from activity_service.web.replies import problem_document

log = structlog.get_logger()


class Frame(Shape):
    op = Text("What to do.", required=True)
    id = Anything("With it, the frame is answered: by `ok` or by `error`, with the same id.")


class Unsubscribe(Frame):
    topic = Text("As for /v1/events.", required=True)


class Subscribe(Unsubscribe):
    ttl = Whole("Seconds after which the subscription ends, and its record expires.", 0, MAX_TTL)


class Set(Frame):
    name = Name("The value's name.", required=True)
    value = Anything("Any JSON.", required=True)
    ttl = Whole("Seconds until it expires.", 0, MAX_TTL)


_SHAPES = {"subscribe": Subscribe(), "unsubscribe": Unsubscribe(), "set": Set()}


class Frames:
    """Frames are handled in the order in which they come. A bad one gets an error, and changes nothing."""

    def __init__(self, connection: Connection, caller: Caller, values: Values, budgets: Budgets) -> None:
        self._budgets = budgets
        self._connection = connection
        self._caller = caller
        self._values = values

    async def handle(self, data: str | bytes) -> None:
        with Account(self._budgets.parsed) as parsed:
            if (weight := jsontext.weight(data if isinstance(data, bytes) else data.encode())) > LIGHT_BYTES:
                await parsed.take(weight)
                await self._budgets.pace(len(data))
            await self._answer(data)

    async def _answer(self, data: str | bytes) -> None:
        echo: JsonObject = {}
        try:
            sent = _parse(data)
            echo = {name: sent[name] for name in ("id", "topic", "name") if name in sent}
            answer = await self._obey(sent)
        except Problem as problem:
            self._connection.outbox.say({"type": "error", **echo, **problem_document(problem)})
        except Exception:
            log.exception("A frame failed")
            self._connection.outbox.say({"type": "error", **echo, **problem_document(Bug())})
        else:
            if "id" in echo:
                self._connection.outbox.say({"type": "ok", **echo, **answer})

    async def _obey(self, sent: JsonObject) -> JsonObject:
        op = sent.get("op")
        if not isinstance(op, str) or op not in _SHAPES:
            raise Invalid(f"op: {'it is missing' if op is None else quoted(op) + ' is not known'}. Use {_OPS}.")
        frame = _SHAPES[op].read(sent, "The frame")
        if op == "set":
            return await self._set(Value(name=frame["name"], value=frame["value"], ttl=frame.get("ttl") or 0))
        if op == "subscribe":
            await self._connection.subscribe(frame["topic"], frame.get("ttl"))
        else:
            await self._connection.unsubscribe(frame["topic"])
        return {}

    async def _set(self, value: Value) -> JsonObject:
        token = self._caller.token
        if token is None:
            self._caller.require((WRITE,))
        elif not token.may_set(value.name):
            raise Forbidden(f"name: the token may not set {quoted(value.name)}. Add it to its set.", code="not_granted")
        check_value_change(self._caller, value.name)
        stored, _ = await self._values.put(value)
        return {"version": stored.version}


_OPS = " or ".join(_SHAPES)


def _parse(data: str | bytes) -> JsonObject:
    if len(data if isinstance(data, bytes) else data.encode()) > jsontext.MAX_BYTES:
        raise TooLarge(f"The frame is over the limit of {jsontext.MAX_BYTES:,} bytes. Send less.")
    sent = jsontext.loads(jsontext.decode_text(data) if isinstance(data, bytes) else data, "The frame")
    if not isinstance(sent, dict):
        raise Invalid('The frame must be a JSON object, such as {"op": "subscribe", "topic": "value:motd"}.')
    return sent
