"""A new user follows docs/rollout.md: every `sh` block of the page, in order and as it stands."""

import re
import shutil

import pytest

from tests.container.machine import booted
from tests.helpers import ROOT, dump, port

PORTS = range(7000, 7400)
BUSY_PORT = PORTS[-1]
# Long and varied enough both to reorder and to index.
FIREWALL = dump(*(f"INPUT {port(number, 'ACCEPT' if number % 3 else 'DROP')}" for number in PORTS))
ARRIVALS = f"""
import socket
for port in {PORTS}:
    with socket.socket(2, 2) as probe:
        probe.bind(("127.0.0.1", port))
        probe.settimeout(0.002 if port % 3 == 0 else 1)
        probe.sendto(b"x", ("127.0.0.1", port))
        try:
            print(probe.recv(1) and port)
        except TimeoutError:
            pass
"""


def blocks():
    return re.findall(r"(?ms)^ *```sh\n(.*?)^ *```", (ROOT / "docs/rollout.md").read_text())


@pytest.mark.parametrize(("system", "backend"), [("debian12", "nft"), ("debian13", "legacy")])
def test_the_page_works_word_for_word_and_never_changes_a_verdict(system, backend, package):
    with booted(system) as container:
        shutil.copy(package, container.inbox)
        (container.inbox / "firewall").write_text(FIREWALL)
        (container.inbox / "arrivals.py").write_text(ARRIVALS)
        for tool in ("iptables", "ip6tables"):
            container.sh(f"update-alternatives --set {tool} /usr/sbin/{tool}-{backend}")
        container.sh("iptables-restore -c /mnt/firewall")
        container.as_admin(f"cp /mnt/{package.name} .")
        original, seen = container.rules(backend), set()
        for block in blocks():
            said = container.as_admin(block)
            print(block, said, sep="")
            assert "Traceback" not in said
            seen.add(container.rules(backend))
            arrived = container.sh("python3 /mnt/arrivals.py").split()
            assert arrived == [str(number) for number in PORTS if number % 3], block
            container.send(BUSY_PORT)
        assert any("-j RD-" in rules for rules in seen), "no command of the page built an index"
        assert re.findall(r"--dport (\d+)", container.as_admin("cat my.rules")) == list(map(str, PORTS))
        assert seen > {original}, "no command of the page changed the rules"
        assert container.rules(backend) == original
        assert container.sh("for tool in cc gcc pip pip3 reorderd; do command -v $tool || true; done") == ""
