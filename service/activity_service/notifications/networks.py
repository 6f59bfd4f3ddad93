"""The networks that are never called."""

import ipaddress
from collections.abc import Iterable

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

DENIED = "Its address is in a network that --webhook-deny lists."
_NAT64 = ipaddress.IPv6Network("64:ff9b::/96")


def is_denied(host: str, networks: Iterable[Network]) -> bool:
    """`host` is the address that a socket is about to connect to. Each way to spell one address counts."""
    address = ipaddress.ip_address(host.partition("%")[0])
    forms = [address]
    if isinstance(address, ipaddress.IPv6Address) and (address.ipv4_mapped or address in _NAT64):
        forms.append(ipaddress.IPv4Address(address.packed[-4:]))
    if forms[-1].is_unspecified:  # To connect to it is to connect to this machine.
        forms.append(ipaddress.ip_address("127.0.0.1" if forms[-1].version == 4 else "::1"))
    return any(form in network for network in networks for form in forms)


def is_denied_literal(host: str, networks: Iterable[Network]) -> bool:
    """Behind a proxy, only the proxy resolves names. A URL whose host is an address can still be judged here."""
    try:
        return is_denied(host.strip("[]"), networks)
    except ValueError:
        return False
