"""Each setting is declared once, here. Its flag, its variable and its help come from the declaration."""

import ipaddress
import re
from contextlib import suppress
from dataclasses import Field, dataclass, field, fields
from functools import lru_cache
from typing import Any, TypeVar
from urllib.parse import urlsplit

from activity_service.errors import SetupError
from activity_service.store.address import parse_address

T = TypeVar("T")

SCOPES = ("read", "write", "work", "admin")
MAX_SHARDS = 64
MAX_TTL = 10 * 365 * 86400

_CREDENTIAL_HEADERS = (
    "Authorization,Proxy-Authorization,Cookie,Set-Cookie,X-API-Key,API-Key,ApiKey,X-Auth-Token,X-Access-Token,"
    "X-CSRF-Token,X-XSRF-Token,X-Amz-Security-Token,X-Goog-API-Key,X-Vault-Token,Ocp-Apim-Subscription-Key,"
    "Private-Token,Lease-Token"
)


_RETRIES = "5,300,1800,7200,18000,36000,50400,72000,86400"
_LONGEST_PAUSE = 7 * 86400


def setting(default: T, meaning: str, *, within: tuple[float, float] | None = None, among: tuple[str, ...] = ()) -> T:
    return field(default=default, metadata={"help": meaning, "within": within, "among": among})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def variable(name: str) -> str:
    return "ACTIVITY_" + name.upper()


def refusal(name: str, reason: str) -> SetupError:
    return SetupError(f"{flag(name)} ({variable(name)}) {reason}.")


@dataclass(frozen=True, kw_only=True, repr=False)
class Settings:
    """Checked when made. It has no repr, because it holds secrets."""

    store: str = setting("sqlite:///activity.db", "Where the data lives: sqlite:///FILE or cassandra://HOST/KEYSPACE.")
    store_wait: float = setting(120.0, "Seconds to wait for a Cassandra that is still starting.", within=(0, 86400))
    shards: int = setting(16, "How many ways a new store's index and journal are split.", within=(1, MAX_SHARDS))
    partition_size: float = setting(48.0, "MiB of complete keys that fill an index's partition.", within=(0.0001, 1000))

    host: str = setting("127.0.0.1", "The address to listen on.")
    port: int = setting(8081, "The port to listen on.", within=(0, 65535))
    workers: int = setting(1, "How many processes serve.", within=(1, 256))
    public_url: str = setting("", "The base of the absolute URLs that the service hands out, behind a proxy.")
    max_calls: int = setting(512, "Calls that a worker takes at once. Any more get 503.", within=(1, 100_000))
    max_connections: int = setting(10_000, "Streams and waiting calls that a worker holds.", within=(1, 1_000_000))
    max_token_calls: int = setting(64, "Calls that a worker takes at once from one token's user.", within=(1, 100_000))
    max_token_connections: int = setting(100, "Streams and waits that it holds for one.", within=(1, 1_000_000))
    hook_rate: int = setting(600, "Runs a minute that a worker takes from one hook.", within=(1, 1_000_000))
    memory_budget: int = setting(256, "MiB that a worker spends on large calls and streams.", within=(16, 1_000_000))
    head_timeout: float = setting(20.0, "Seconds that a call's headers may take to arrive.", within=(0.1, 3600))
    idle_timeout: float = setting(620.0, "Seconds that a connection stays open between calls.", within=(0.1, 86400))

    api_keys: str = setting("", "Keys, as SCOPE:SECRET[,SCOPE:SECRET]. The scopes are read, write, work and admin.")
    no_auth: bool = setting(False, "Serve without keys on any address, and to any Host.")
    token_secret: str = setting("", "The secret with which user tokens are signed. Use 32 random bytes or more.")
    token_audience: str = setting("", "The aud that a user token must have. Without it, a token must have none.")
    oidc_issuer: str = setting("", "The OpenID Connect issuer whose tokens are taken, as its tokens' iss names it.")
    oidc_audience: str = setting("", "The aud that the issuer's tokens must have.")
    allowed_origins: str = setting("", "The origins whose pages may call the service, as https://HOST[,https://HOST].")
    redact_headers: str = setting(_CREDENTIAL_HEADERS, "The tracked headers whose values are never stored.")

    redact_urls: bool = setting(False, "Also keep tokens and signatures in tracked URLs out of the store.")
    default_ttl: int = setting(30 * 86400, "Seconds to keep a complete request; 0 keeps it.", within=(0, MAX_TTL))
    request_log_size: int = setting(14, "MiB of its latest lines that a request's log keeps.", within=(1, 64))
    trace_url: str = setting("", "Where the dashboard links a trace: a URL with {trace_id} in it.")
    connection_ttl: int = setting(86400, "Seconds to keep an ended connection or subscription.", within=(1, MAX_TTL))
    followers: bool = setting(True, "Run the journal's followers in this process.")
    settle_time: float = setting(5.0, "Seconds that a write may take to reach its commit.", within=(0.1, 60))
    clock_skew: float = setting(1.0, "Seconds by which the instances' clocks may differ.", within=(0, 30))
    journal_retention: int = setting(86400, "Seconds that the journal is kept.", within=(60, 30 * 86400))
    sweep_interval: int = setting(6 * 3600, "Seconds between sweeps of the whole index.", within=(1, 30 * 86400))

    feed_cycle: float = setting(1.0, "Seconds between looks for new posts.", within=(0.05, 3600))
    feed_batch: int = setting(100, "Posts that a follower takes from a shard at a time.", within=(1, 10_000))
    feed_max_age: int = setting(30 * 86400, "Seconds to keep a feed's entry.", within=(1, MAX_TTL))
    feed_max_size: int = setting(1000, "Entries to keep in a feed.", within=(1, 25_000))
    post_max_age: int = setting(7 * 86400, "Seconds to keep a post once it is processed.", within=(1, MAX_TTL))
    directory_url: str = setting("", "The HTTP service that gives audiences, the data of refs, and templates.")
    directory_timeout: float = setting(5.0, "Seconds that a call to the directory may take.", within=(0.05, 60))
    directory_cache: float = setting(60.0, "Seconds to keep an answer of the directory.", within=(0, 86400))

    webhook_retries: str = setting(_RETRIES, "The seconds to wait after each failed try of a delivery.")
    webhook_timeout: float = setting(15.0, "Seconds that one try of a delivery may take.", within=(0.05, 300))
    webhook_deny: str = setting("169.254.0.0/16,fe80::/10", "The networks that webhooks never call.")
    webhook_proxy: str = setting("", "The proxy for all of webhooks' HTTP calls, as http://[USER:PASSWORD@]HOST:PORT.")

    log_level: str = setting("info", "The least severe lines to log.", among=("debug", "info", "warning", "error"))
    log_format: str = setting("auto", "auto is text on a terminal, and JSON elsewhere.", among=("auto", "json", "text"))
    access_log: bool = setting(False, "Log a line for each call.")

    def __post_init__(self) -> None:
        for declared in fields(self):
            _check(declared, getattr(self, declared.name))
        parse_address(self.store)
        if self.scoped_keys() and self.no_auth:
            raise refusal("no_auth", "can't be combined with keys; drop one of the two")
        if self.clock_skew >= self.settle_time:
            raise refusal("clock_skew", f"must be less than {flag('settle_time')}")
        for name in ("public_url", "directory_url", "webhook_proxy", "oidc_issuer"):
            if url := getattr(self, name):
                _check_url(name, url)
        if bool(self.oidc_issuer) != bool(self.oidc_audience):
            raise refusal("oidc_audience", f"and {flag('oidc_issuer')} go together; set both, or neither")
        if self.oidc_issuer and not is_private_channel(self.oidc_issuer):
            raise refusal("oidc_issuer", "must be an https URL, unless it is on this machine")
        if self.trace_url and not re.fullmatch(r"https?://\S*\{trace_id}\S*", self.trace_url):
            raise refusal("trace_url", "must be an http or https URL with {trace_id} in it")
        self.origins()
        self.retry_pauses()
        self.denied_networks()

    def retry_pauses(self) -> list[float]:
        with suppress(ValueError):
            pauses = list(map(float, listed(self.webhook_retries)))
            if all(0 <= pause <= _LONGEST_PAUSE for pause in pauses):
                return pauses
        raise refusal("webhook_retries", f"must list seconds from 0 to {_LONGEST_PAUSE:,}, such as 5,300,1800")

    def denied_networks(self) -> list[ipaddress.IPv4Network | ipaddress.IPv6Network]:
        try:
            return [ipaddress.ip_network(network, strict=False) for network in listed(self.webhook_deny)]
        except ValueError:
            raise refusal("webhook_deny", "must list networks or addresses, such as 10.0.0.0/8,fd00::/8") from None

    def origins(self) -> frozenset[str]:
        """As a browser spells them."""
        origins = [origin.lower().rstrip("/") for origin in listed(self.allowed_origins)]
        if not all(re.fullmatch(r"https?://[\w.:\[\]-]+", origin, re.ASCII) for origin in origins):
            raise refusal("allowed_origins", "must list origins with no path and no *, such as https://app.example")
        return frozenset(re.sub(r"^(http://.+):80$|^(https://.+):443$", r"\1\2", origin) for origin in origins)

    def scoped_keys(self) -> list[tuple[str, str]]:
        """Each key's scope and secret."""
        keys = []
        for position, item in enumerate(listed(self.api_keys), 1):
            scope, _, secret = (part.strip() for part in item.partition(":"))
            if scope not in SCOPES or not re.fullmatch(r"[!-~]+", secret):
                form = f"SCOPE:SECRET, with a scope of {', '.join(SCOPES)} and a secret in ASCII without spaces"
                raise refusal("api_keys", f"has a bad key at position {position}; write each as {form}")
            keys.append((scope, secret))
        return keys

    def check_exposure(self) -> None:
        """An open service stays on this machine, unless told otherwise."""
        if not (self.scoped_keys() or self.no_auth or is_loopback(self.host)):
            fix = f"set {variable('api_keys')}, or pass {flag('no_auth')} to let anyone in"
            raise refusal("host", f"is not a loopback address and no key is set; {fix}")


def listed(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


@lru_cache(maxsize=64)
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def is_private_channel(url: str) -> bool:
    parts = urlsplit(url)
    return parts.scheme == "https" or (parts.scheme == "http" and is_loopback(parts.hostname or ""))


def _check(declared: Field[Any], value: Any) -> None:
    within, among = declared.metadata["within"], declared.metadata["among"]
    if within and not within[0] <= value <= within[1]:
        raise refusal(declared.name, f"must be from {within[0]:,} to {within[1]:,}")
    if among and value not in among:
        raise refusal(declared.name, f"must be one of {', '.join(among)}")


def _check_url(name: str, url: str) -> None:
    try:
        parts = urlsplit(url)
        fit = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        fit = False
    if not fit or not re.fullmatch(r"[!-~]+", url) or "?" in url or "#" in url:
        raise refusal(name, "must be an http or https URL without a query, such as https://activity.example")
