"""The host list: one `[user@]host[:ssh-port] [gossip-address[:port]] [zone=NAME] [edge]` a line."""

from __future__ import annotations

import ipaddress
import re
from dataclasses import dataclass, replace

from .errors import InputError
from .text import check_decoded

GOSSIP_PORT = 7946
# No shell metacharacter, and no leading dash that ssh would take for an option.
_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,199}")
_USER = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.@-]{0,199}")
_INTERFACE = re.compile(r"[A-Za-z0-9_.-]{1,15}")
_ZONE = re.compile(r"[A-Za-z0-9_.:/-]{1,64}")
_SWITCHES = {"true": True, "yes": True, "false": False, "no": False}


@dataclass(frozen=True)
class Address:
    host: str
    port: int | None = None

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None

    def __str__(self) -> str:
        if self.port is None:
            return self.host
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Host:
    ssh: Address
    user: str | None = None
    gossip: Address | None = None
    zone: str | None = None
    edge: bool = False

    @property
    def name(self) -> str:
        """The node's name, and the name of its directory."""
        return str(self.ssh).lower()


def parse(text: str, source: str) -> list[Host]:
    """Returns each host once, in the list's order. `source` names the list in errors."""
    hosts: dict[str, tuple[Host, int]] = {}
    for number, line in enumerate(text.split("\n"), start=1):
        for entry in filter(str.strip, line.partition("#")[0].split(",")):
            try:
                host = _parse_entry(entry)
            except ValueError as error:
                raise InputError(f"{source}, line {number}: {error}") from error
            first, first_number = hosts.setdefault(host.name, (host, number))
            if replace(first, ssh=host.ssh) != host:
                raise InputError(
                    f"{source}, line {number}: {host.name} is on line {first_number} too, "
                    "with another user, gossip address, zone or edge; keep one"
                )
    if not hosts:
        raise InputError(f"{source} names no host; write one [user@]host[:ssh-port] a line")
    return [host for host, _ in hosts.values()]


def _parse_entry(entry: str) -> Host:
    check_decoded(entry)
    target, *words = entry.split()
    if re.fullmatch(r"\[[\w.-]+(:vars|:children)?\]", target):
        raise ValueError(f"{target} heads a section, and this list has none; remove it, or make it zone=NAME")
    user, at, address = target.rpartition("@")
    if at and not _USER.fullmatch(user):
        raise ValueError(f"{user!r} is no user name")
    host = Host(parse_address(address), user or None)
    for word in words:
        key, equals, value = word.partition("=")
        if key.lower() == "edge" and (not equals or value.lower() in _SWITCHES):
            host = replace(host, edge=_SWITCHES.get(value.lower(), True))
        elif key.lower() == "zone" and _ZONE.fullmatch(value) and host.zone is None:
            host = replace(host, zone=value)
        elif equals or re.fullmatch(r"zone(:.*)?", key.lower()):
            raise ValueError(f"{word!r} is not understood; write `edge`, or one zone=NAME such as zone=eu-1")
        elif host.gossip is None:
            host = replace(host, gossip=_parse_gossip(word))
        else:
            raise ValueError(
                f"{entry.strip()!r} is more than a host and a gossip address; put one host on a line"
            )
    return host


def _parse_gossip(word: str) -> Address:
    given = parse_address(word.lower())
    if given.ip is not None and given.ip.is_unspecified:
        raise ValueError(f"other hosts cannot gossip with {given.host}; give the host's own address")
    return Address(given.host, given.port or GOSSIP_PORT)


def parse_address(text: str) -> Address:
    """Reads `host`, `host:port`, an IPv6 address, `[IPv6]` or `[IPv6]:port`."""
    if "://" in text:
        raise ValueError(f"{text!r} is a URL; write host or host:port")
    bracketed = re.fullmatch(r"\[(.*)\](?::(.*))?", text)
    if bracketed:
        return Address(_ipv6(bracketed[1]), None if bracketed[2] is None else _port(bracketed[2]))
    if text.count(":") > 1:
        host = _ipv6(text)
        front, _, last = text.rpartition(":")
        if last in ("22", str(GOSSIP_PORT)) and Address(front).ip is not None:
            raise ValueError(f"{text!r} may end in a port; write [{front}]:{last} or [{text}]")
        return Address(host)
    host, colon, port = text.partition(":")
    if not _NAME.fullmatch(host):
        raise ValueError(f"{host!r} is no host name or address")
    if re.fullmatch(r"[0-9.]+", host) and Address(host).ip is None:
        raise ValueError(
            f"{host!r} is no IPv4 address: that has four numbers up to 255, without leading zeros"
        )
    return Address(host, _port(port) if colon else None)


def _ipv6(text: str) -> str:
    address, percent, zone = text.partition("%")
    ip = Address(address).ip
    if ip is None or ip.version != 6 or (percent and not _INTERFACE.fullmatch(zone)):
        raise ValueError(f"{text!r} is no IPv6 address; with a port, write [address]:port")
    return f"{ip}{percent}{zone}"


def _port(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,5}", text) or not 0 < int(text) < 1 << 16:
        raise ValueError(f"{text!r} is no port from 1 to 65535")
    return int(text)
