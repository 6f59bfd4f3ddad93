"""The users' routes."""

import re

from aiohttp import web
from marshmallow import ValidationError

from activity_service.errors import quoted
from activity_service.jsontext import Json, JsonObject
from activity_service.users.users import User, Users
from activity_service.web.access import READ, WRITE
from activity_service.web.endpoints import IF_MATCH, Call, Endpoint
from activity_service.web.fields import Flag, Name, Text
from activity_service.web.paging import PageParameters, page_of
from activity_service.web.plain import Expiring, show_plain
from activity_service.web.replies import etag, no_content, reply

ONE = "/v1/users/{id}"
_MAX_EMAIL_BYTES = 320


class Email(Text):
    def _deserialize(self, value: Json, attr: str | None, data: object, **_: object) -> str:
        email = super()._deserialize(value, attr, data).strip()
        if not re.fullmatch(r"[^\x00-\x20\x7f]+@[^\x00-\x20\x7f@]+", email):
            raise ValidationError(f"{quoted(email)} is not an address. Write it like ann@example.org, or send null")
        return email


class Profile(Expiring):
    id = Name("The id in the path. It may be repeated here.")
    email = Email("No other user may have it, in any letter case.", most=_MAX_EMAIL_BYTES)
    first_name = Text("Shown in feeds.", most=1024)
    last_name = Text("Shown in feeds.", most=1024)
    private = Flag("A private user's posts reach no feed.")


class EmailParameters(PageParameters):
    email = Text("Letter case is ignored.", most=_MAX_EMAIL_BYTES, required=True)


class UserRoutes:
    def __init__(self, users: Users) -> None:
        self._users = users

    @Endpoint("GET", "/v1/users", (READ,), {200: page_of(Profile)}, parameters=EmailParameters)
    async def find(self, call: Call) -> web.Response:
        """Find the user who has an email."""
        user = await self._users.with_email(call.parameters["email"].replace(" ", "+"))  # A query loses a bare +.
        return reply({"items": [show(user)] if user else [], "next_cursor": None})

    @Endpoint("GET", ONE, (READ,), {200: Profile})
    async def read(self, call: Call) -> web.Response:
        """Read a user."""
        user = await self._users.read(call.name("id"))
        return reply(show(user), headers=etag(user.version))

    @Endpoint("PUT", ONE, (WRITE,), {200: Profile, 201: Profile}, body=Profile, headers=IF_MATCH)
    async def put(self, call: Call) -> web.Response:
        """Make or replace a user.

        An email that another user has is 409 `email_in_use`.
        """
        sent = {name: value for name, value in call.body.items() if value is not None and name != "id"}
        user, made = await self._users.put(User(id=call.name("id"), **sent), call.precondition)
        return reply(show(user), 201 if made else 200, etag(user.version))

    @Endpoint("DELETE", ONE, (WRITE,), {204: None}, headers=IF_MATCH)
    async def delete(self, call: Call) -> web.Response:
        """Remove a user, and free the email."""
        await self._users.delete(call.name("id"), call.precondition)
        return no_content()


def show(user: User) -> JsonObject:
    names = {"first_name": user.first_name, "last_name": user.last_name}
    return {"id": user.id, "email": user.email, **names, "private": user.private, **show_plain(user)}
