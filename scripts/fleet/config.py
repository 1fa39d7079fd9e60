"""A node's config file: the operator's settings, then what the script decides for the host."""

from __future__ import annotations

import json
import re
import tomllib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from . import text
from .errors import InputError
from .hostlist import Address, Host, parse_address

# The operator's lines come first, so that the node's errors give their line numbers.
_DIVIDER = "# scripts/deploy wrote this file, from its --config and the lines below.\n"
DECIDED_HERE = ("name", "bind", "advertise", "peers", "key-file", "data-dir", "log-file")
_DEFAULT_PORTS = {"client": 4222, "http": 8222}
# Every node can use this size. A smaller one changes the size of records.
_BASE_MTU = 1232
_SIZE = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+) *(?:b|bytes?|([kmgt])(b|i|ib)?)?")


@dataclass(frozen=True)
class Settings:
    """TOML that is the same on every host. The node itself judges it, before it starts."""

    toml: str = ""

    @staticmethod
    def read(path: Path) -> Settings:
        settings = Settings(text.read(path).rstrip() + "\n")
        try:
            # TOML allows no NUL, even in a comment. The node judges the other bytes, by their lines.
            text.check_decoded(settings.toml.replace("\ufffd", ""))
            if decided := [key for key in DECIDED_HERE if settings.has(key)]:
                raise ValueError(f"it sets {decided[0]}, which this script decides for each host; remove it")
            if settings.listener("client") is None:
                raise ValueError(
                    "this script checks nodes through the client port, so keep that on, at a fixed port"
                )
            if settings.has("tls-ca") or (settings.has("users-file") and not settings.has("token-file")):
                raise ValueError(
                    "this script could not log in to the nodes; it needs a token-file beside a users-file, "
                    "and has no certificate for a tls-ca"
                )
            if settings.listener("http") == settings.listener("client"):
                raise ValueError("client and http have the same port; give each its own")
        except tomllib.TOMLDecodeError as error:
            raise InputError(f'{path}: {error}; each setting is written once, as in retain = "5m"') from error
        except ValueError as error:
            raise InputError(f"{path}: {error}") from error
        return settings

    @staticmethod
    def within(config: str) -> Settings:
        # The last one, since the operator's file may have begun as a copy of a host's.
        return Settings(config.rsplit(_DIVIDER, 1)[0])

    @property
    def is_readable(self) -> bool:
        try:
            return self.listener("client") is not None
        except ValueError:
            return False

    @cached_property
    def _values(self) -> dict[str, object]:
        # As the node does, this takes any spelling of a key, and the no-break spaces of pasted text.
        table = tomllib.loads(self.toml.replace("\u00a0", " ").replace("\u200b", ""))
        return {key.lower().replace("_", "-"): value for key, value in table.items()}

    @property
    def values(self) -> dict[str, str]:
        """Each in one spelling of TOML."""
        return {
            key: json.dumps(value, ensure_ascii=False, default=str) for key, value in self._values.items()
        }

    def has(self, key: str) -> bool:
        return key in self._values

    def _text(self, key: str, default: str = "") -> str:
        return str(self._values.get(key, default)).strip()

    def size(self, key: str) -> int:
        """In bytes, or 0 if it is unset or no size.

        The binary cannot be asked: this is needed before one is copied, and it may not run on this machine.
        """
        size = _SIZE.fullmatch(self._text(key).lower().replace("_", ""))
        if size is None:
            return 0
        power = " kmgt".index(size[2] or " ")
        return round(float(size[1]) * float((1000 if size[3] == "b" else 1024) ** power))

    def names(self, key: str) -> list[str]:
        """The `voters` or the `group`, sorted."""
        value = self._values.get(key, [])
        listed = ",".join(map(str, value)) if isinstance(value, list) else str(value)
        return sorted(filter(None, map(str.strip, listed.split(","))), key=text.natural)

    @property
    def order(self) -> str:
        return self._text("order", "fifo").lower()

    @property
    def fundamentals(self) -> dict[str, str]:
        """What nodes must agree on to work together, and so cannot change one node at a time."""
        mtu = self.size("mtu") or _BASE_MTU
        return {
            "cluster": self._text("cluster", "rumord"),
            "order": self.order,
            "voters": ",".join(self.names("voters")) or "none",
            "group": ",".join(self.names("group")) or "none",
            "mtu": str(mtu) if mtu < _BASE_MTU else f"{_BASE_MTU} or more",
        }

    def listener(self, key: str) -> Address | None:
        """The address of the `client` or the `http` port, unless that is off, or is any free port."""
        given = self._text(key, "on").lower()
        if given in ("off", "false", "no") or given.endswith(":0"):
            return None
        try:
            address = parse_address("127.0.0.1" if given in ("on", "true", "yes") else given)
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from error
        return Address(address.host, address.port or _DEFAULT_PORTS[key])

    def client_flags(self) -> list[str]:
        """How a rumord command on the host reaches the node. The defaults are left out."""
        client = self.listener("client")
        if client is not None and client.ip is not None and client.ip.is_unspecified:
            client = Address("127.0.0.1" if client.ip.version == 4 else "::1", client.port)
        flags = ["--server", str(client)] if client != Settings().listener("client") else []
        flags += ["--token-file", self._text("token-file")] if self.has("token-file") else []
        return flags + (["--tls-ca", self._text("tls-cert")] if self.has("tls-cert") else [])

    def files(self) -> dict[str, str]:
        """The paths that it names, by their keys."""
        keys = ("token-file", "users-file", "tls-cert", "tls-key", "tls-ca")
        return {key: self._text(key) for key in keys if self.has(key)}

    def for_host(self, host: Host, bind: Address, advertise: Address | None, data_dir: str) -> str:
        values: dict[str, object] = {
            "name": host.name,
            "bind": str(bind),
            "peers": "peers",
            "key-file": "keys",
        }
        if advertise is not None:
            values["advertise"] = str(advertise)
        if self.has("voters") or self.has("retain-disk"):
            values["data-dir"] = data_dir
        for key, value in (("zone", host.zone), ("edge", host.edge)):
            if value and self.has(key):
                raise InputError(
                    f"{key} is set in the config, and for {host.name} in the host list; keep one"
                )
            if value:
                values[key] = value
        lines = [f"{key} = {json.dumps(value)}\n" for key, value in values.items()]
        return "".join([self.toml, _DIVIDER, *lines])
