"""The routes of followers, members and sites."""

from aiohttp import web

from activity_service.feeds import audiences
from activity_service.feeds.audiences import Audiences, site_feed, user_feed
from activity_service.jsontext import JsonObject
from activity_service.web.access import READ, WRITE
from activity_service.web.endpoints import IF_MATCH, Call, Endpoint
from activity_service.web.fields import MAX_COUNT, Flag, Name, Whole
from activity_service.web.paging import PageParameters, Paging, page_of
from activity_service.web.plain import Versioned
from activity_service.web.replies import etag, no_content, reply

SITE = "/v1/sites/{id}"
FOLLOWERS, MEMBERS = "/v1/users/{id}/followers", "/v1/sites/{id}/members"


class Site(Versioned):
    id = Name("The id in the path. It may be repeated here.")
    public = Flag("Its posts reach their user's followers too, and not only its members.")
    members_only = Flag("A user token may post to it only if its user is a member.")
    version = Whole(
        "Rises with each change, from 0 if it was never put. It is also the ETag.", 0, MAX_COUNT, dump_only=True
    )


class AudienceRoutes:
    def __init__(self, audiences: Audiences) -> None:
        self._audiences = audiences

    @Endpoint("GET", FOLLOWERS, (READ,), {200: page_of(None)}, parameters=PageParameters)
    @Endpoint("GET", MEMBERS, (READ,), {200: page_of(None)}, parameters=PageParameters)
    async def readers(self, call: Call) -> web.Response:
        """List a user's followers, or a site's members."""
        source = _source_in(call)
        paging = Paging(call.parameters, ["readers", source])
        return reply(paging.first(await self._audiences.readers(source, paging.after(str), paging.limit + 1), str, str))

    @Endpoint("PUT", FOLLOWERS + "/{follower}", (WRITE,), {204: None})
    @Endpoint("DELETE", FOLLOWERS + "/{follower}", (WRITE,), {204: None})
    @Endpoint("PUT", MEMBERS + "/{user}", (WRITE,), {204: None})
    @Endpoint("DELETE", MEMBERS + "/{user}", (WRITE,), {204: None})
    async def set_reader(self, call: Call) -> web.Response:
        """Add or remove a user's follower, or a site's member. Either may be repeated."""
        reader = call.name("follower" if "follower" in call.request.match_info else "user")
        await self._audiences.set_reader(_source_in(call), reader, active=call.request.method == "PUT")
        return no_content()

    @Endpoint("GET", SITE, (READ,), {200: Site})
    async def site(self, call: Call) -> web.Response:
        """Read a site. One that was never put is not public, and has version 0."""
        site = await self._audiences.sites.read(call.name("id")) or audiences.Site(id=call.name("id"))
        return reply(_show(site), headers=etag(site.version))

    @Endpoint("PUT", SITE, (WRITE,), {200: Site}, body=Site, headers=IF_MATCH)
    async def put_site(self, call: Call) -> web.Response:
        """Say whether a site is public, and whether only its members may post. What is left out becomes false."""
        public, members_only = bool(call.body.get("public")), bool(call.body.get("members_only"))
        sent, expected = audiences.Site(id=call.name("id"), public=public, members_only=members_only), call.precondition

        def rule(found: audiences.Site | None, _: int) -> audiences.Site:
            expected.check(found.version if found else None if expected.must_be_new else 0)
            return sent

        site = (await self._audiences.sites.change(sent.id, rule)).after or sent
        return reply(_show(site), headers=etag(site.version))


def _source_in(call: Call) -> str:
    return (user_feed if call.request.path.startswith(f"{call.prefix}/v1/users/") else site_feed)(call.name("id"))


def _show(site: audiences.Site) -> JsonObject:
    return {"id": site.id, "public": site.public, "members_only": site.members_only, "version": site.version}
