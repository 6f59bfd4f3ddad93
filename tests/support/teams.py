"""A service with a root key, and clients that keep to one namespace of it."""

from tests.support.api import Api
from tests.tracking.calls import answer

ROOT = "root-key-of-this-test"
KEYED = {"api_keys": f"admin:{ROOT}"}
"""Settings for `serve`."""


class Member(Api):
    """It uses an instance's session, and adds a namespace's prefix and a key to each call."""

    def __init__(self, api, namespace, key):
        self.url = api.url + ("" if namespace == "default" else f"/ns/{namespace}")
        self.session, self.namespace, self.key = api.session, namespace, key

    async def request(self, method, path, *, key=None, **options):
        return await super().request(method, path, key=key or self.key, **options)

    def at(self, api):
        return Member(api, self.namespace, self.key)


def root(api, namespace="default"):
    return Member(api, namespace, ROOT)


async def team(api, namespace, *scopes, name="ops"):
    """Make the namespace if it is new, and a key for it. That is `admin` unless scopes are given."""
    assert (await root(api).put(f"/v1/namespaces/{namespace}")).status in (200, 201)
    made = await root(api, namespace).put(f"/v1/keys/{name}", json={"scopes": list(scopes or ["admin"])})
    return Member(api, namespace, answer(made, 201)["secret"])
