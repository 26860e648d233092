"""Several programs use the drop-in at once, while the daemon keeps rebuilding the tree."""

import random
from concurrent.futures import ThreadPoolExecutor

from tests.helpers import LONG, wait_until

_ROUNDS = 150 if LONG else 8


def test_no_ban_or_unban_is_lost_or_misplaced(host, drop_in):
    def ban(writer, number):
        return f"-s 10.{number % 5}.{number}.{writer}/32 -j DROP"

    host.load(*(f"BANS {ban(writer, number)}" for number in range(20) for writer in range(3)), chains=["BANS"])
    drop_in.configure("index: [BANS]\ndrop_in: [BANS]\nfamilies: [ipv4]\nlisten: off\n")
    daemon = host.start("--apply", "--config", drop_in.config)
    wait_until(lambda: ":RD-" in host.save())

    def succeeds(line):
        result = drop_in.through_the_directory(["-w", *line.split()])
        printed = result.output if line.startswith("-C") and host.check_prints_the_rule() else ""
        assert result == (0, printed, ""), (line, result)

    def write(writer):
        rng, own = random.Random(writer), [ban(writer, number) for number in range(20)]
        for number in range(20, 20 + _ROUNDS):
            succeeds(f"-I BANS 1 {ban(writer, number)}")
            own.insert(0, ban(writer, number))
            succeeds(f"-C BANS {rng.choice(own)}")
            succeeds(f"-D BANS {own.pop(rng.randrange(len(own)))}")
        return own

    with ThreadPoolExecutor() as pool:
        expected = list(pool.map(write, range(3)))
    specs = [line.removeprefix("-A BANS ") for line in drop_in("-S BANS").splitlines()[1:]]
    assert [[spec for spec in specs if f".{writer}/32" in spec] for writer in range(3)] == expected
    wait_until(lambda: daemon.log().count(" committed ") > 1)
    print(host.name, "commits:", daemon.log().count(" committed "))
    assert "Traceback" not in daemon.log()
