"""The routes of posts, and of the templates for their summaries."""

from aiohttp import web
from msgspec.structs import asdict

from activity_service.errors import Forbidden, Invalid, quoted
from activity_service.feeds import templates
from activity_service.feeds.posts import STATUSES, Post, Posts, Standing, posted_at
from activity_service.feeds.templates import FORMATS, MAX_TEMPLATE_BYTES, Templates
from activity_service.jsontext import JsonObject
from activity_service.times import format_time
from activity_service.tracking.ids import read_uuid
from activity_service.tracking.search.grants import may_read_request
from activity_service.web.access import ADMIN, READ, WRITE
from activity_service.web.endpoints import IF_MATCH, Call, Endpoint
from activity_service.web.fields import Label, Name, Object, Shape, Text, Time
from activity_service.web.plain import Versioned
from activity_service.web.replies import etag, no_content, reply
from activity_service.web.tokens import Token

POSTS, TEMPLATE = "/v1/activities", "/v1/templates/{type}/{format}"


class Activity(Shape):
    user = Name("Who did it. With a token it may be left out.")
    type = Name("What happened, such as org.acme.folder.create.", required=True)
    site = Name("Where.")
    app = Name("From which application.")
    data = Object("For the templates. It wins over what the ref gives.")
    ref = Label("Something whose data is to be looked up: a tracked request's uuid, or the directory's.", most=2048)

    id = Text("The post's id.", dump_only=True)
    status = Text(
        "PENDING until its ref is looked up, and PROCESSED once it is in the feeds.", among=STATUSES, dump_only=True
    )
    reason = Text("Why it still waits, once a try has failed.", dump_only=True)
    posted = Time("When it was taken.", dump_only=True)


class Template(Versioned):
    type = Name("The type in the path. It may be repeated here.")
    format = Text("The format in the path. It may be repeated here.", among=FORMATS)
    template = Text("Jinja.", most=MAX_TEMPLATE_BYTES, required=True)


def _posts_as_its_user(token: Token, call: Call) -> bool:
    return call.body.get("user") in (None, token.user)


class PostRoutes:
    def __init__(self, posts: Posts, templates: Templates, refs_are_requests: bool) -> None:
        self._posts = posts
        self._templates = templates
        self._refs_are_requests = refs_are_requests

    @Endpoint("POST", POSTS, (WRITE,), {202: Activity}, body=Activity, token=_posts_as_its_user)
    async def post(self, call: Call) -> web.Response:
        """Post an activity. It reaches the feeds in the background."""
        sent, token = {name: value for name, value in call.body.items() if value is not None}, call.caller.token
        if token:
            sent["user"] = token.user
            uuid = read_uuid(sent.get("ref", "")) if self._refs_are_requests else None
            if uuid and not may_read_request(token, uuid):
                raise Forbidden(
                    "ref: the token was not granted this request. Add it to its topics.", code="not_granted"
                )
            if uuid and token.fields is not None:
                raise Forbidden(
                    "ref: a post would show more of the request than the token's fields.", code="not_granted"
                )
        if "user" not in sent:
            raise Invalid("user: is required.")
        post = Post(**sent)
        if token:
            await self._posts.check_membership(post)
        standing = await self._posts.add(post)
        return reply(_show_post(standing), 202, {"Location": call.url(f"{POSTS}/{standing.id}")})

    @Endpoint("GET", POSTS + "/{id}", (READ,), {200: Activity})
    async def read(self, call: Call) -> web.Response:
        """Read a post, with its status."""
        return reply(_show_post(await self._posts.read(call.path("id"))))

    @Endpoint("GET", TEMPLATE, (READ,), {200: Template})
    async def read_template(self, call: Call) -> web.Response:
        """Read a template. The format is json, atom or html."""
        return _reply_with(await self._templates.read(templates.subject_of(call.name("type"), _format_in(call))))

    @Endpoint("PUT", TEMPLATE, (ADMIN,), {200: Template, 201: Template}, body=Template, headers=IF_MATCH)
    async def put_template(self, call: Call) -> web.Response:
        """Save a template, for the entries that are made from now on."""
        sent = templates.Template(type=call.name("type"), format=_format_in(call), template=call.body["template"])
        template, made = await self._templates.put(sent, call.precondition)
        return _reply_with(template, 201 if made else 200)

    @Endpoint("DELETE", TEMPLATE, (ADMIN,), {204: None}, headers=IF_MATCH)
    async def delete_template(self, call: Call) -> web.Response:
        """Remove a template."""
        await self._templates.delete(templates.subject_of(call.name("type"), _format_in(call)), call.precondition)
        return no_content()


def _format_in(call: Call) -> str:
    if (name := call.name("format")) not in FORMATS:
        raise Invalid(f"format: {quoted(name)} is not known. Use {' or '.join(FORMATS)}.")
    return name


def _show_post(standing: Standing) -> JsonObject:
    own = {"status": standing.status, "reason": standing.reason or None, "posted": format_time(posted_at(standing.id))}
    return {"id": standing.id, **own, **asdict(standing.post)}


def _reply_with(template: templates.Template, status: int = 200) -> web.Response:
    shown = {name: getattr(template, name) for name in ("type", "format", "template", "version")}
    return reply(shown, status, etag(template.version))
