"""Every report says so while an index makes the firewall act wrongly, and the command that it gives mends that."""

import json
import re

import pytest

from tests.kernel.host import metric, run
from tests.kernel.lists import AddressList
from tests.kernel.test_index_handling import settle


def copy_a_ban_in_the_saved_index(host, rules):
    """Returns the number of the host that the copy is meant to ban."""
    model = next(number for number in rules.listed if number % 3)
    newcomer = next(number for number in rules.unlisted if (number ^ model) >> 15)
    line = f"-A {rules.chain_of(rules.spec(model))} {rules.spec(newcomer, 'DROP')}"
    host.restore(host.save().replace("COMMIT", f"{line}\nCOMMIT"))
    assert rules.send(newcomer)
    return newcomer


@pytest.mark.parametrize("running", [True, False])
def test_a_dead_ban_is_the_first_thing_in_every_report(host, running, caplog):
    rules = AddressList(host)
    rules.load("LIST")
    daemon = host.daemon(index=("LIST",))
    host.reorderd("status", "--check")
    newcomer = copy_a_ban_in_the_saved_index(host, rules)
    if running:
        settle(daemon)
        assert metric(daemon, "reorderd_chain_faults", chain="LIST", reason="altered") == 1
        assert [each.levelname for each in caplog.records if "cannot match" in each.message] == ["ERROR"]
    else:
        daemon.__exit__()
    reports = host.reorderd("status", status=3 * (not running)), host.reorderd("status", "--check", status=4)
    for report in (*reports, host.reorderd("plan")):
        assert re.match(r"ERROR: .*LIST.*This rule cannot match", report)
    run("sh", "-c", re.search(r"run `(.*?)`", reports[0])[1])
    assert not rules.send(newcomer)
    host.reorderd("status", "--check")


def test_the_check_finds_a_missing_guard_in_a_table_that_the_config_does_not_name(host):
    rules = AddressList(host)
    host.restore(raw_list(rules))
    host.reorderd("apply", "--table", "raw", "--index", "PREROUTING")
    host.iptables("-t raw -D PREROUTING 1")
    said = host.reorderd("status", "--check", "--json", status=4)
    (fault,) = json.JSONDecoder().raw_decode(said)[0]["faults"]
    assert (fault["table"], fault["chain"], fault["kind"]) == ("raw", "PREROUTING", "incomplete")


def raw_list(rules):
    return "\n".join(["*raw", *(f"-A PREROUTING {spec}" for spec in rules.specs), "COMMIT\n"])


def test_a_name_that_fits_no_chain_is_reported_with_the_nearest(nft, caplog):
    AddressList(nft).load("BLOCKLIST")
    nft.daemon(index=("BLOKLIST",), exclude=("DOCKER*",))
    for report in (caplog.text, nft.reorderd("status")):
        assert re.search(r"`index` names BLOKLIST, which fits no chain.*Did you mean BLOCKLIST\?", report)
        assert "DOCKER" not in report


def test_restore_claims_no_original_order_after_a_filter_for_duplicate_lines(host):
    rules = AddressList(host, count=60)
    rules.load(specs=[*rules.specs, *rules.specs[:3]])
    host.reorderd("apply", "--index", "INPUT")
    host.restore("".join(dict.fromkeys(run(host.tool("-save")).splitlines(keepends=True))))
    said = host.reorderd("restore", "--force")
    assert ("original order" in said, "one of several identical rules" in said) == (False, True)
