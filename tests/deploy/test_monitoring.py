"""The shipped Prometheus and Grafana files, against Debian's Prometheus and the live daemon."""

import contextlib
import json
import re
import shutil
import socket
import urllib.error
from urllib.parse import urlencode

from tests.helpers import ROOT, peer, port, wait_until
from tests.indexing.chains import block_list
from tests.kernel.host import http, run

PROMETHEUS = ROOT / "deploy/prometheus"
DASHBOARD = json.loads((ROOT / "deploy/grafana/reorderd.json").read_text())


def promtool(*arguments, stdin=None):
    return run(peer("usr/bin/promtool"), *arguments, stdin=stdin)


def exported_names():
    return set(re.findall(r"(?m)^# TYPE (reorderd_\w+)", http("/metrics")))


def test_the_scrape_config_and_the_alerts_pass_promtool():
    assert "SUCCESS" in promtool("check", "config", PROMETHEUS / "prometheus.yml")
    assert "SUCCESS" in promtool("test", "rules", ROOT / "tests/deploy/rules_test.yml")


def test_the_metrics_pass_promtool_and_are_all_documented(nft):
    odd = f'INPUT -m comment --comment "a \\"b\\" \\\\ {{c}}" {port(7001)}'
    nft.load(f"INPUT {port(7000)}", odd, *block_list(chain="LIST"), chains=["LIST"])
    config = nft.scratch / "config.yaml"
    config.write_text("top_rules: 3\nindex: [LIST]\n")
    nft.start("--apply", "--config", config)
    nft.heat(7001)
    wait_until(lambda: "reorderd_rule_hit_ratio{" in http("/metrics"))
    assert promtool("check", "metrics", stdin=http("/metrics")) == ""
    assert exported_names() == set(re.findall(r"(?m)^\| `(reorderd_\w+)`", (ROOT / "docs/metrics.md").read_text()))
    for path in (PROMETHEUS / "reorderd-rules.yml", ROOT / "deploy/grafana/reorderd.json"):
        used = re.findall(r"(?<!:)\breorderd_\w+", path.read_text())
        assert {re.sub("_(sum|count)$", "", name) for name in used} <= exported_names()


def test_idle_clients_do_not_hold_up_the_loop(nft):
    nft.load(f"INPUT {port(7000)}", f"INPUT {port(7001)}")
    nft.start("--apply")
    with contextlib.ExitStack() as stack:
        for _ in range(40):
            stack.enter_context(socket.create_connection(("127.0.0.1", 9877), 5))
        nft.heat(7001)
    assert wait_until(lambda: answer("/healthz", 9877)) == "ok\n"


def answer(path, port):
    with contextlib.suppress(urllib.error.URLError, ConnectionError):
        return http(path, port)
    return None


def test_every_panel_and_variable_of_the_dashboard_gets_data(nft):
    nft.load(*(f"INPUT {port(7000 + number)}" for number in range(10)), *block_list())
    nft.start("--apply", "--index", "INPUT")
    config = shutil.copytree(PROMETHEUS, nft.scratch / "prometheus") / "prometheus.yml"
    config.write_text(config.read_text().replace("15s", "500ms"))
    flags = [
        f"--config.file={config}",
        f"--storage.tsdb.path={nft.scratch}/tsdb",
        "--web.listen-address=127.0.0.1:9090",
    ]
    nft.background([peer("usr/bin/prometheus"), *flags], "prometheus")

    def values(expression):
        for variable, value in {"$instance": "127.0.0.1:9877", "$chain": "INPUT", "$__rate_interval": "1m"}.items():
            expression = expression.replace(variable, value)
        reply = answer(f"/api/v1/query?{urlencode({'query': expression})}", 9090)
        return json.loads(reply)["data"]["result"] if reply else []

    wait_until(lambda: values("up == 1"))
    nft.heat(7009)
    queries = {
        (panel["title"], target["refId"]): target["expr"]
        for panel in DASHBOARD["panels"]
        for target in panel.get("targets", ())
    }
    wait_until(lambda: values(f"{queries['Saving', 'A']} > 0.5"), lambda: nft.send(7009))
    wait_until(lambda: values(queries["Mean duration", "B"]), lambda: nft.send(7009))
    results = {key: values(query) for key, query in queries.items()}
    assert len(results) > 15
    assert [key for key, result in results.items() if not result or result[0]["value"][1] == "NaN"] == []
    assert results["Health", "A"][0]["value"][1] == "0"
    for variable in DASHBOARD["templating"]["list"][1:]:
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        assert values(series)[0]["metric"][label]
