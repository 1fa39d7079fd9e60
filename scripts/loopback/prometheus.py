"""The metrics, the Grafana dashboard and the alerts, against a real Prometheus."""

from __future__ import annotations

import json
import math
import re
import subprocess
import urllib.error
import urllib.parse
from functools import partial
from pathlib import Path

from harness.nodes import ROOT, Host, free_address, get, is_listening
from harness.waiting import eventually, expect

from .scenes import Scenes

_SHIPPED = ROOT / "examples/operations"
# What Grafana would put in their place.
_VARIABLES = {"$job": "rumord", "$instance": ".*", "$__rate_interval": "10s", "$__range": "1h"}


def check(host: Host, scenes: Scenes, scratch: Path) -> None:
    metrics = get(f"http://{scenes.lossy[0].http}/metrics")
    subprocess.run(["promtool", "check", "metrics"], input=metrics.encode(), check=True)
    dashboard, alerts = (_SHIPPED / "grafana.json").read_text(), (_SHIPPED / "alerts.yaml").read_text()
    unknown = set(re.findall(r"rumord_\w+", dashboard + alerts)) - set(re.findall(r"rumord_\w+", metrics))
    expect(not unknown, f"the dashboard or the alerts use metrics that no node has: {unknown}")

    targets = [node.http for node in [*scenes.healthy, *scenes.lossy, scenes.stalled[0]]]
    job = {"job_name": "rumord", "static_configs": [{"targets": targets}]}
    config, address = scratch / "prometheus.yml", free_address()
    config.write_text(json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}))
    flags = [f"--config.file={config}", f"--storage.tsdb.path={scratch}/tsdb", "--log.level=error"]
    host.spawn("prometheus", f"--web.listen-address={address}", *flags)
    eventually("Prometheus listens", lambda: is_listening(address))
    query = partial(_query, address)
    eventually("all nodes are scraped", lambda: len(query("rumord_delivered_total")) == len(targets))

    panels = json.loads(dashboard)["panels"]
    queries = [(panel["title"], target["expr"]) for panel in panels for target in panel.get("targets", [])]
    for title, expression in queries:
        eventually(f"the panel {title!r} has data from {expression}", partial(query, expression))
    [median] = query(next(expression for title, expression in queries if title == "Latency"))
    expect(0 < median < 10, f"the dashboard shows a median latency of {median} s")
    print(f"promtool is content, and all {len(queries)} queries of the dashboard give data")


def _query(address: str, expression: str) -> list[float]:
    for variable, value in _VARIABLES.items():
        expression = expression.replace(variable, value)
    try:
        answer = json.loads(get(f"http://{address}/api/v1/query?query={urllib.parse.quote(expression)}"))
    except urllib.error.HTTPError as error:
        expect(error.code == 503, f"Prometheus refuses {expression}: {error.read().decode()}")
        return []
    values = (float(series["value"][1]) for series in answer["data"]["result"])
    return [value for value in values if math.isfinite(value)]
