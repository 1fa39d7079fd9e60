"""The live page, in a real browser."""

from __future__ import annotations

import html
import json
import os
import re
import subprocess
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from harness.nodes import Host, Node, get
from harness.waiting import expect

from .scenes import MARKUP, Scenes

_PHONE_WIDTH = 360
# Chromium makes no window that narrow, so the page gets a frame. The title tells how wide it wants to be.
_PHONE = f"""<body style="margin: 0">
<iframe src="/" style="width: {_PHONE_WIDTH}px; height: 100%; border: 0"></iframe>
<script>setInterval(() => document.title = frames[0].document.documentElement.scrollWidth, 100)</script>"""


@dataclass(frozen=True)
class Browser:
    scratch: Path
    pictures: Path

    def look(self, name: str, url: str, size: str = "1200,1500") -> str:
        """Takes a picture, and returns what the page has made of itself."""
        command = ["chromium", "--headless", "--disable-gpu", f"--user-data-dir={self.scratch}/browser"]
        command += ["--no-proxy-server", "--disable-background-networking", "--disable-component-update"]
        command += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--hide-scrollbars"]
        command += ["--virtual-time-budget=1500", f"--window-size={size}", "--dump-dom"]
        command += [f"--screenshot={self.pictures}/{name}.png", *["--no-sandbox"] * (os.geteuid() == 0), url]
        page = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
        return page.split("<style>")[0]

    def expect(self, name: str, address: str, tones: list[str], *parts: str) -> str:
        """The heading must have one of the `tones`, and the page all the `parts`, in their order."""
        shown = self.look(name, f"http://{address}/")
        expect(
            any(f'id="heading" class="{tone}"' in shown for tone in tones),
            f"{name} is not {tones}:\n{shown[:2000]}",
        )
        at = 0
        for part in parts:
            at = shown.find(part, at)
            expect(at >= 0, f"the page of the {name} cluster lacks {part!r}, or has it too early:\n{shown}")
        return shown


def check(host: Host, scenes: Scenes, browser: Browser) -> None:
    scenes.await_trouble()
    members = [
        "5 alive",
        "Zone eu",
        ">web-9<",
        ">web-10<",
        ">web-100<",
        "Zone us",
        html.escape(MARKUP, quote=False),
    ]
    facts = ["/s</b> delivered", "s</b> p99", "Subscriptions", "Retention in use", "On disk"]
    shown = browser.expect(
        "healthy", scenes.healthy[0].http, ["good"], "healthy", *facts, *members, "Fan-out"
    )
    expect("<img" not in shown, "a name was taken as markup")
    expect(re.search(r'<path class="first" d="M[^"]*L', shown), "the page has no past when it is opened")
    browser.expect("lossy", scenes.lossy[0].http, ["warn", "bad"], "packet loss", ">injected<")
    browser.expect("split", scenes.split[0].http, ["bad"], "2 members dead", ">n3<", ">n4<", ">n0<")
    browser.expect("stalled", scenes.stalled[0].http, ["bad"], "voter missing", "delivery stalled")

    crowd = _serve_crowd(host, scenes.healthy[0])
    shown = browser.expect("crowd", crowd, ["bad"], "3 dead, 997 alive", "Zone z3", ">host-333<", "Show all")
    expect(shown.count("<tr") < 100, "the page lists too many of 1,000 members at once")
    width = re.findall(r"<title>(\d+)<", browser.look("phone", f"http://{crowd}/phone", "500,3000"))
    expect(width == [str(_PHONE_WIDTH)], f"on a phone the page is {width} pixels wide")
    print("the live page tells a healthy cluster from a lossy, a split and a stalled one, and fits a phone")


def _serve_crowd(host: Host, node: Node) -> str:
    """Passes on a real node's answers, but with 1,000 made-up members. Returns its address."""
    status = node.status()
    status["members"] = [
        {
            **status["members"][0],
            "name": f"host-{at}",
            "zone": f"z{at // 2 % 4 if at % 333 else 3}",
            "state": "alive" if at % 333 else "dead",
        }
        for at in range(1, 1001)
    ]
    made_up = {"/status": json.dumps(status), "/phone": _PHONE, "/favicon.ico": ""}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            body = made_up[self.path] if self.path in made_up else get(f"http://{node.http}{self.path}")
            self.wfile.write(
                b"HTTP/1.0 200 OK\r\nContent-Type: text/html; charset=utf-8\r\n\r\n" + body.encode()
            )

    server = host.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
    threading.Thread(target=server.serve_forever).start()
    host.callback(server.shutdown)
    return f"127.0.0.1:{server.server_port}"
