"""Subscribers, one for each transport, that read alike."""

import asyncio
import json
import time

import aiohttp
import jwt

SECRET = "a secret for tokens, of more than thirty-two bytes"
PATIENCE = 15


def token(user="ann", seconds=60, secret=SECRET, **claims):
    return jwt.encode({"sub": user, "exp": int(time.time() + seconds), **claims}, secret)


def bearer(key):
    return {"Authorization": f"Bearer {key}"} if key else {}


class Subscriber:
    async def until(self, wanted):
        """The events up to the first that is wanted: one of that type, or one that the function accepts."""
        events = []
        while True:
            events.append(await self.next())
            if wanted(events[-1]) if callable(wanted) else events[-1]["type"] == wanted:
                return events
            assert events[-1]["type"] not in ("closed", "error"), events[-1]

    async def snapshot(self):
        *events, _ = await self.until("synced")
        assert {event["type"] for event in events} <= {"snapshot"}
        return [event["item"] for event in events]

    async def expect(self, kind, **members):
        event = await self.next()
        assert event["type"] == kind, event
        assert members.items() <= event.get("item", event).items(), event
        return event.get("item", event)


class Events(Subscriber):
    def __init__(self, response):
        self.response = response
        self.id = response.headers["Connection-Id"]

    @classmethod
    async def open(cls, api, *topics, key=None, **parameters):
        response = await api.session.get(
            f"{api.url}/v1/events",
            params=[*(("topic", topic) for topic in topics), *parameters.items()],
            headers=bearer(key),
            read_bufsize=2**21,
        )
        assert response.status == 200, await response.text()
        return cls(response)

    async def next(self):
        async with asyncio.timeout(PATIENCE):
            while line := await self.response.content.readline():
                if line.startswith(b"data: "):
                    return json.loads(line[6:])
        raise EOFError

    async def close(self):
        self.response.close()


class Socket(Subscriber):
    def __init__(self, socket):
        self.socket = socket
        self.id = None

    @classmethod
    async def open(cls, api, *topics, key=None, **parameters):
        opened = cls(await api.session.ws_connect(f"{api.url}/v1/socket", params=parameters, headers=bearer(key)))
        opened.id = (await opened.expect("connected"))["connection"]
        for topic in topics:
            await opened.send(op="subscribe", topic=topic)
        return opened

    async def send(self, **frame):
        await self.socket.send_json(frame)

    async def ask(self, **frame):
        """The answer to a frame, with the events before it passed over."""
        await self.send(**frame, id="asked")
        while (event := await self.next()).get("id") != "asked":
            assert event["type"] != "closed", event
        return event

    async def next(self):
        message = await self.socket.receive(PATIENCE)
        if message.type is aiohttp.WSMsgType.CLOSE:
            return {"type": "closed", "reason": message.extra, "code": message.data}
        assert message.type is aiohttp.WSMsgType.TEXT, message
        return message.json()

    async def close(self):
        await self.socket.close()
