"""Runs reorderd from the outside and notes, as a set of sentences, what a user's scripts can rely on.

`record.py` does this to the release and the tests do it to the checkout, which may add facts but lose none.
"""

import json
import os
import re
import signal
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tests.helpers import dump, port, wait_until
from tests.kernel.host import http, run

HERE = Path(__file__).parent
FIRST, SECOND, THIRD = RELEASES = HERE / "e8691a5", HERE / "d7b17dd", HERE / "a767226"
NAMED_LABEL_VALUES = ("order", "reason", "result", "mode", "family", "table", "algorithm")

# A blocker, a busy rule far down, and another manager's chain.
RULES = [
    (5, "INPUT -s 192.0.2.0/24 -p udp -j DROP"),
    *((1, f"INPUT -p tcp -m tcp --dport {number} -j ACCEPT") for number in range(8000, 8008)),
    *((1, f"INPUT {port(number)}") for number in range(7000, 7008)),
    (9000, f"INPUT {port(7008)}"),
    (2, "FORWARD -j DOCKER"),
    *((1, f"DOCKER {port(number)}") for number in (5000, 5001)),
]
# For what came with the second release. A short chain gets no index, and another rule stays out of it.
LIST = ["LIST -m length --length 7 -j DROP", *(f"LIST -s 198.51.100.{number}/32 -j DROP" for number in range(1, 61))]
LIST += [(9, "OUTPUT -j LIST")]
REQUESTS = {"nodes": ["a", "x", "b"], "dependencies": {"b": ["a"]}, "requests": ["b", {"insert": "c"}, {"delete": "x"}]}
# For the files that `on_files` writes.
FILE_COMMANDS = [
    "plan fw.rules --json",
    "plan fw.rules --json --algorithm sidney",
    "plan fw.rules --all --output fw.new --html plan.html",
    "plan missing.rules",
    "plan --no-such-flag",
    "verify fw.rules fw.new",
    "verify fw.rules unsafe.rules",
    "explain INPUT 18 --file fw.rules",
    "explain INPUT 99 --file fw.rules",
    "graph INPUT --file fw.rules --rule 18",
    "simulate requests.json --json",
    "simulate requests.json --json --algorithm opt",
    "check-config example.yaml",
    "check-config misspelt.yaml",
]
INDEX_COMMANDS = [
    "plan list.rules --json --index LIST --index INPUT --output list.new",
    "plan list.new --json",
    "plan list.rules --index MISSPELT",
    "verify list.rules list.new",
    "explain LIST 9 --file list.new",
    "save list.new --counters --family ipv4 --output list.flat",
    "save missing.rules",
]
# For the drop-in, which came with the third release. LIST is indexed when they run.
DROP_IN_COMMANDS = [
    "iptables -C LIST -s 198.51.100.7 -j DROP",
    "iptables -D LIST -s 198.51.100.7 -j DROP",
    "iptables -D LIST -s 198.51.100.107 -j DROP",
    "iptables -S LIST",
    "iptables --no-such-flag",
    "ip6tables -nL",
    "iptables-save -c",
    "ip6tables-save",
    "drop-ins",
]


def json_fields(value, path):
    """Each field's path, and its type where it has a value."""
    yield f"json {path}"
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from json_fields(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from json_fields(inner, f"{path}[]")
    elif value is not None:
        yield f"json {path} is a {({bool: 'boolean', str: 'string'}).get(type(value), 'number')}"


def outcome(situation, command, **environment):
    words = list(map(str, command))
    done = subprocess.run(words, capture_output=True, text=True, timeout=120, env=os.environ | environment)
    assert "Traceback" not in done.stderr, done.stderr
    yield f"exit {situation}: {done.returncode}"
    if "--json" in command:
        yield from json_fields(json.loads(done.stdout), f"{situation}: ")


def interface(release=THIRD):
    configs = [HERE / "every-key.yaml", *[HERE / "later-keys.yaml"] * (release == THIRD)]
    return set(run(sys.executable, HERE / "introspect.py", *configs).splitlines())


def on_files(release=THIRD):
    """Writes to the working directory."""
    indexes = release != FIRST
    rules = [*RULES, (1, "INPUT -p tcp -m homemade --depth 3 -j DROP")]
    for name, text in {
        "fw.rules": dump(*rules, chains=["DOCKER"]),
        "unsafe.rules": dump(*reversed(rules), chains=["DOCKER"]),
        "list.rules": dump(*RULES, *LIST, chains=["DOCKER", "LIST"]),
        "requests.json": json.dumps(REQUESTS),
        "example.yaml": (FIRST / "reorderd.yaml").read_text(),
        "misspelt.yaml": "aply: true\n",
    }.items():
        Path(name).write_text(text)
    facts = set()
    for line in FILE_COMMANDS + INDEX_COMMANDS * indexes:
        name, *arguments = line.split()
        no_config = [] if name in ("simulate", "check-config") else ["--config", "/dev/null"]
        facts.update(outcome(line, [sys.executable, "-m", "reorderd", name, *no_config, *arguments]))
    return facts


def _route(path):
    try:
        reply = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:9877{path}")
    except urllib.error.HTTPError as error:
        reply = error
    with reply:
        return f"route {path}: {reply.status} {reply.headers.get_content_type()}"


def _metrics():
    for family in text_string_to_metric_families(http("/metrics")):
        for sample in family.samples:
            yield f"metric {sample.name} is a {family.type} by {sorted(sample.labels)}"
            for label in sample.labels.keys() & NAMED_LABEL_VALUES:
                yield f"metric {sample.name} has {label}={sample.labels[label]}"


def _through_the_drop_in(host):
    config = host.scratch / "drop-in.yaml"
    config.write_text(f"backend: {host.name}\nstate_dir: {host.state_dir}\n")
    for line in DROP_IN_COMMANDS:
        words = [*line.split(), *[host.scratch / "bin"] * (line == "drop-ins")]
        yield from outcome(line, [sys.executable, "-m", "reorderd", *words], REORDERD_CONFIG=str(config))
    yield from (f"drop-ins writes {path.name}" for path in (host.scratch / "bin").iterdir())


def on_the_kernel(host, release=THIRD):
    facts, indexes = set(), release != FIRST

    def note(situation, line):
        facts.update(outcome(f"{line.partition(' --state-dir')[0]} ({situation})", host.command(*line.split())))

    host.load(*RULES, *LIST * indexes, chains=["DOCKER", *["LIST"] * indexes])
    note("no daemon", "status --json")
    note("live", "plan --json")
    note("live", "apply --json")
    config = host.scratch / "config.yaml"
    config.write_text("apply: true\ntop_rules: 3\n" + "index: [LIST]\n" * indexes)
    daemon = host.start("--config", config)
    host.heat(7003, position=1)
    if indexes:
        wait_until(lambda: re.search(r"reorderd_index_guards{.*} [1-9]", http("/metrics")))
        note("indexed", f"save --state-dir {host.state_dir}")
    # The busy rules' series fades within a few polls, so the scrape that counts must be one that has it.
    wait_until(lambda: facts.update(_metrics()) or "reorderd_rule_hit_ratio" in str(facts), lambda: host.send(7003))
    facts.update(map(_route, ("/metrics", "/healthz", "/elsewhere")))
    facts.add(f"route /healthz says {http('/healthz')!r}")
    note("beside a daemon", "apply")
    note("beside a daemon", "pause 1h")
    note("paused", "status --json")
    if release == THIRD:
        facts.update(_through_the_drop_in(host))
    note("paused", "resume")
    note("beside a daemon", "restore")
    daemon.send_signal(signal.SIGTERM)
    facts.add(f"exit run (SIGTERM): {daemon.wait(60)}")
    return facts
