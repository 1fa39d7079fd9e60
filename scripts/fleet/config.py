"""A node's config file: the operator's settings, then what the script decides for the host."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from pathlib import Path

from . import text
from .errors import InputError
from .hostlist import Address, parse_address

# The operator's lines come first, so that the node's errors give their line numbers.
_DIVIDER = "# scripts/deploy wrote this file, from its --config and the lines below.\n"
_DECIDED_HERE = ("name", "bind", "advertise", "peers", "key-file", "data-dir")
_DEFAULT_CLIENT = "127.0.0.1:4222"


@dataclass(frozen=True)
class Settings:
    """TOML that is the same on every host. The node itself judges it, before it starts."""

    toml: str = ""

    @staticmethod
    def read(path: Path) -> Settings:
        settings = Settings(text.read(path).rstrip() + "\n")
        for key in _DECIDED_HERE:
            if settings._find(key) is not None:
                raise InputError(f"{path} sets {key}, which this script decides for each host; remove it")
        try:
            settings.client_flags()
        except ValueError as error:
            raise InputError(f"{path}: client: {error}") from error
        return settings

    @staticmethod
    def within(config: str) -> Settings:
        return Settings(config.partition(_DIVIDER)[0])

    def client_flags(self) -> list[str]:
        """How a rumord command on the host reaches the node."""
        client = parse_address(self._string("client") or _DEFAULT_CLIENT)
        if client.host.lower() == "off":
            raise ValueError(
                f"this script checks nodes through the client port; keep it on {_DEFAULT_CLIENT}"
            )
        if client.ip is not None and client.ip.is_unspecified:
            client = Address("127.0.0.1" if client.ip.version == 4 else "::1", client.port)
        token_file = self._string("token-file")
        return ["--server", str(client), *(["--token-file", token_file] if token_file else [])]

    def for_host(self, name: str, bind: Address, advertise: Address | None, data_dir: str) -> str:
        values = {"name": name, "bind": str(bind), "peers": "peers", "key-file": "keys"}
        if advertise is not None:
            values["advertise"] = str(advertise)
        if self._find("voters") is not None or self._find("retain-disk") is not None:
            values["data-dir"] = data_dir
        lines = [f"{key} = {json.dumps(value)}\n" for key, value in values.items()]
        return "".join([self.toml, _DIVIDER, *lines])

    def _find(self, key: str) -> str | None:
        pattern = rf"""^\s*["']?{key.replace("-", "[-_]")}["']?\s*=\s*(.*)"""
        match = re.search(pattern, self.toml, re.MULTILINE | re.IGNORECASE)
        return match[1] if match else None

    def _string(self, key: str) -> str | None:
        match = re.match(r"""(["'])(.*?)\1""", self._find(key) or "")
        return match[2] if match else None
