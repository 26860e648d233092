"""Waits until the VM's Prometheus, asked through the forwarded port, shows a saving and fills the index panels."""

import json
import re
import sys
import time
import urllib.parse
import urllib.request
from collections.abc import Iterator
from pathlib import Path

DASHBOARD = Path(__file__).parent.parent / "deploy/grafana/reorderd.json"
SAVING = "job:reorderd_saving:ratio_rate10m > 0.3"
REORDERED = (
    'rate(reorderd_access_cost_total{chain="INPUT"}[5m])'
    ' / rate(reorderd_original_access_cost_total{chain="INPUT"}[5m]) < 0.7'
)
PATIENCE_SECONDS = 1800  # An emulated VM is some twenty times slower than a real one.


def index_queries() -> Iterator[str]:
    for quoted in re.findall(r'"expr": (".*reorderd_index_.*")', DASHBOARD.read_text()):
        query = json.loads(quoted).replace("$__rate_interval", "5m")
        yield f"({query.replace('$chain', 'BLOCKLIST').replace('$instance', '.*')}) > 0"


def answer(query: str) -> float | None:
    address = "http://127.0.0.1:9090/api/v1/query?" + urllib.parse.urlencode({"query": query})
    try:
        with urllib.request.urlopen(address, timeout=60) as reply:
            return next((float(series["value"][1]) for series in json.load(reply)["data"]["result"]), None)
    except OSError as error:
        print(f"Prometheus does not answer: {error}", flush=True)
        return None


def main() -> None:
    panels = list(index_queries())
    if not panels:
        sys.exit(f"{DASHBOARD} has no query about an index.")
    deadline = time.monotonic() + PATIENCE_SECONDS
    for query in (SAVING, REORDERED, *panels):
        while (value := answer(query)) is None:
            if time.monotonic() > deadline:
                sys.exit(f"Prometheus has no result for {query}")
            time.sleep(10)
        print(f"{value:10.4g}  {query[:100]}", flush=True)


if __name__ == "__main__":
    main()
