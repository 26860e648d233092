"""The reasons for lists that could share a guard, but may not."""

import re

import pytest

from reorderd.indexing.building import problem
from reorderd.planning import visibility
from tests.indexing.test_shapes import STRING, index_of, numbered


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
@pytest.mark.parametrize(
    "rule",
    [
        f"-p tcp {STRING} -m tcp --dport 80",
        f"-p tcp {STRING} -m tcp --dport {{}}",
        "-p tcp -m tcp --syn -m owner --uid-owner {}",
    ],
)
def test_where_fragments_forbid_a_guard_the_reason_names_a_rule_that_allows_it(rule, family):
    reason, guards = index_of(numbered(rule), family)
    assert not guards
    (advised,) = re.findall(r"fragments.*`-I OUTPUT (.*)`", reason)
    assert index_of([advised, *numbered(rule)], family)[1]
    assert not index_of([*numbered(rule), advised], family)[1]


def test_no_guard_tests_a_range_of_uids_that_a_container_may_scatter(monkeypatch):
    for module in (problem, visibility):
        monkeypatch.setattr(module, "uid_ranges_are_true", lambda: False)
    reason, guards = index_of(numbered("-m owner --uid-owner {}"))
    assert not guards
    assert "user namespace" in reason
