"""Rules that are coupled through a name or a set mean the same after a commit, and after a reboot."""

import pytest

from tests.helpers import dump, port
from tests.kernel.lab import ipset, reload

HOT = 99_999
ESTIMATE = "-j RATEEST --rateest-name e --rateest-interval 250ms --rateest-ewmalog 0.5s"


def limited(number, rate, burst):
    settings = f"--hashlimit-above {rate} --hashlimit-burst {burst} --hashlimit-mode srcip --hashlimit-name x"
    return f"-p udp -m udp --dport {number} -m hashlimit {settings} -j DROP"


def planned(host, text):
    """The file that `plan` writes."""
    (host.scratch / "in").write_text(text)
    host.reorderd("plan", host.scratch / "in", "--output", host.scratch / "out")
    return (host.scratch / "out").read_text()


def reboot_reordered(host, way, *rules):
    text = dump(f"INPUT {port(9)}", *rules)
    if way == "file":
        reload(host, planned(host, text))
    else:
        host.restore(text)
        host.reorderd("apply")
        reload(host, host.save())
    assert host.specs()[0] != port(9)


@pytest.fixture(params=[("legacy", "live"), ("nft", "file")], ids="-".join)
def reordering(request):
    """A host, and how its rules are reordered. Live on nft, stateful rules keep their order anyway."""
    backend, way = request.param
    return request.getfixturevalue(backend), way


def test_the_same_rule_configures_a_hashlimit(reordering):
    host, way = reordering
    reboot_reordered(host, way, f"INPUT {limited(22, '1/hour', 3)}", (HOT, f"INPUT {limited(80, '1000/sec', 1000)}"))
    assert host.send(22, 50) == 3


def test_the_same_rule_gives_a_recent_list_its_mask(reordering):
    host, way = reordering
    note = "INPUT -p udp -m udp --dport 22 -m recent --set --name r --mask 255.0.0.0 --rsource"
    reboot_reordered(host, way, note, (HOT, "INPUT -p udp -m udp --dport 80 -m recent --rcheck --name r -j DROP"))
    host.send(22, 1)
    with open("/proc/thread-self/net/xt_recent/r") as listed:
        assert listed.read().startswith("src=127.0.0.0 ")


def test_a_rateest_match_still_loads(reordering):
    host, way = reordering
    reads = "INPUT -i lo -p tcp -m rateest --rateest e --rateest-bps 1mbit --rateest-lt -j ACCEPT"
    reboot_reordered(host, way, f"INPUT -i eth0 -p tcp {ESTIMATE}", (HOT, reads))
    assert "RATEEST" in host.specs()[0]


def test_a_file_with_mixed_lines_keeps_its_first_hashlimit(nft):
    """Only nft loads by line. Legacy loads chain by chain."""
    rules = f"INPUT {limited(22, '1/hour', 3)}", f"FORWARD {limited(80, '1000/sec', 1000)}", (HOT, f"INPUT {port(53)}")
    nft.restore(planned(nft, dump(*rules)))
    assert nft.specs()[0] == port(53)
    assert nft.send(22, 50) == 3


@pytest.mark.parametrize("flags", [(), ("--preserve-accounting",)])
def test_a_set_counts_the_same_packets(host, flags):
    ipset("restore", stdin="create S hash:ip counters\nadd S 127.0.0.1\n")
    host.load(
        f"INPUT {port(80)}",
        (HOT, "INPUT -p udp -m set --match-set S src -m udp --dport 53 -j ACCEPT"),
        "INPUT -p udp -m udp --dport 22 -m set --match-set S src --packets-gt 2 -j DROP",
    )
    host.reorderd("apply", *flags)
    assert host.send(80, 10) == 10
    assert host.send(22, 3) == 1


def test_a_lookup_that_updates_no_counters_leaves_them_alone(host):
    ipset("restore", stdin="create S hash:ip counters\nadd S 127.0.0.1\ncreate L list:set counters\nadd L S\n")
    host.load(*(f"INPUT -m set --match-set {name} src ! --update-counters" for name in "SL"))
    host.send(80, 3)
    assert [packets for _, packets, _ in host.counted()] == [3, 3]
    assert ipset("save").count("packets 0 ") == 2
