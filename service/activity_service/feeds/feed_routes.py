"""The routes that read feeds, and their opt-outs."""

import hashlib
from urllib.parse import quote, urlencode

from aiohttp import web
from marshmallow import fields

from activity_service.errors import Invalid
from activity_service.feeds import formats
from activity_service.feeds.audiences import site_feed, user_feed
from activity_service.feeds.controls import Control, Controls
from activity_service.feeds.entries import Entries, Place, show_entry
from activity_service.feeds.templates import FORMATS
from activity_service.jsontext import JsonObject, encode
from activity_service.names import require_name
from activity_service.web.access import READ, WRITE
from activity_service.web.endpoints import Call, Endpoint, parse_parameters
from activity_service.web.fields import Name, Shape, Text, Time, many
from activity_service.web.paging import PageParameters, Paging, page_of
from activity_service.web.replies import no_content, reply
from activity_service.web.tokens import Token

USERS, SITES = "/v1/feeds/users/{id}", "/v1/feeds/sites/{id}"
_FILTERS = ("site", "user", "type", "app")


class Entry(Shape):
    post = Text("The post's id.", required=True)
    user = Text("Who posted.", required=True)
    site = Text("Where.")
    app = Text("From which application.")
    type = Text("What happened.", required=True)
    posted = Time("When.", required=True)
    summary = Text("Plain text, from the template for json.", required=True)


class FeedParameters(PageParameters):
    site = many(fields.String(), "Only entries of these sites.")
    user = many(fields.String(), "Only entries of these users.")
    type = many(fields.String(), "Only entries of these types.")
    app = many(fields.String(), "Only entries of these apps.")
    format = Text("It wins over Accept.", among=FORMATS)


class OptOut(Shape):
    site = Name("Leave out this site's posts.")
    app = Name("Leave out this app's posts. With a site, only those on that site.")


def _feed_in(call: Call) -> str:
    return (user_feed if call.request.path.startswith(f"{call.prefix}/v1/feeds/users/") else site_feed)(call.name("id"))


def _reads(token: Token, call: Call) -> bool:
    return token.may_read(f"feed:{_feed_in(call)}")


def _owns(token: Token, call: Call) -> bool:
    return _feed_in(call) == user_feed(token.user)


class FeedRoutes:
    def __init__(self, entries: Entries, controls: Controls) -> None:
        self._entries = entries
        self._controls = controls

    @Endpoint("GET", USERS, (READ,), {200: page_of(Entry), 304: None}, parameters=FeedParameters, token=_reads)
    @Endpoint("GET", SITES, (READ,), {200: page_of(Entry), 304: None}, parameters=FeedParameters, token=_reads)
    async def read(self, call: Call) -> web.Response:
        """Read a feed, newest first.

        It comes as JSON, Atom or HTML, by `format` or by Accept.
        """
        feed, asked = _feed_in(call), call.parameters
        filters = {name: [require_name(text, name) for text in asked[name]] for name in _FILTERS if name in asked}
        paging = Paging(asked, feed)
        found = await self._entries.page(feed, filters, paging.after(Place), paging.limit + 1)
        listed = paging.first(found, lambda each: each[0], lambda each: show_entry(each[1]))
        page = formats.FeedPage(
            feed, [entry for _, entry in found[: paging.limit]], _links(call, listed["next_cursor"])
        )
        chosen = asked.get("format") or formats.choose_format(call.request.headers.get("Accept", ""))
        body = (
            encode(listed) if chosen == "json" else formats.as_atom(page) if chosen == "atom" else formats.as_html(page)
        )
        return _reply_with(page, body, formats.MEDIA_TYPES[chosen])

    @Endpoint("GET", f"{USERS}/controls", (READ,), {200: page_of(OptOut)}, parameters=PageParameters, token=_owns)
    @Endpoint("GET", f"{SITES}/controls", (READ,), {200: page_of(OptOut)}, parameters=PageParameters)
    async def controls(self, call: Call) -> web.Response:
        """List a feed's opt-outs."""
        paging = Paging(call.parameters, ["controls", _feed_in(call)])
        found = await self._controls.page(_feed_in(call), paging.after(Control), paging.limit + 1)
        return reply(paging.first(found, tuple, _show_control))

    @Endpoint("POST", f"{USERS}/controls", (WRITE,), {201: OptOut}, body=OptOut, token=_owns)
    @Endpoint("POST", f"{SITES}/controls", (WRITE,), {201: OptOut}, body=OptOut)
    async def opt_out(self, call: Call) -> web.Response:
        """Opt out of a site, an app, or both. It holds for posts that are processed from now on."""
        await self._controls.set(_feed_in(call), _control_in(call), active=True)
        return reply(_show_control(_control_in(call)), 201)

    @Endpoint("DELETE", f"{USERS}/controls", (WRITE,), {204: None}, OptOut, True, parameters=OptOut, token=_owns)
    @Endpoint("DELETE", f"{SITES}/controls", (WRITE,), {204: None}, OptOut, True, parameters=OptOut)
    async def opt_in(self, call: Call) -> web.Response:
        """Remove an opt-out, which the parameters or the body name."""
        await self._controls.set(_feed_in(call), _control_in(call), active=False)
        return no_content()


def _links(call: Call, cursor: str | None) -> dict[str, str]:
    asked = [pair for pair in parse_parameters(call.request.rel_url.raw_query_string) if pair[0] != "cursor"]
    route = (USERS if _feed_in(call).startswith("user:") else SITES).format(id=quote(call.name("id"), safe=""))

    def url(cursor: str | None) -> str:
        return call.url(f"{route}?{urlencode([*asked, ('cursor', cursor)] if cursor else asked)}".rstrip("?"))

    return {"self": url(call.parameters.get("cursor")), "first": url(None)} | ({"next": url(cursor)} if cursor else {})


def _reply_with(page: formats.FeedPage, body: bytes, media_type: str) -> web.Response:
    tag = hashlib.blake2b(body, digest_size=12).hexdigest()
    headers = {
        "ETag": f'"{tag}"',
        "Link": ", ".join(f'<{url}>; rel="{relation}"' for relation, url in page.links.items() if relation != "self"),
        "Vary": "Accept",
        "Cache-Control": "private, no-cache",
        "Content-Security-Policy": formats.HTML_POLICY,
    }
    return web.Response(body=body, headers=headers, content_type=media_type, charset="utf-8")


def _control_in(call: Call) -> Control:
    control = Control(*(call.body.get(name) or call.parameters.get(name) or "" for name in Control._fields))
    if not any(control):
        raise Invalid("site, app: neither is given. Send one of them, or both.")
    return control


def _show_control(control: Control) -> JsonObject:
    return {"site": control.site or None, "app": control.app or None}
