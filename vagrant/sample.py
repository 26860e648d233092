"""The VM's sample: `rules` prints a firewall, and `traffic` sends to it over loopback for an hour."""

import contextlib
import sys
import time

from reorderd.demo import blocklist, firewall
from reorderd.demo.traffic import Sender, zipf_weights

PHASES, PHASE_SECONDS = 12, 300

rules = firewall.generate(2000)
if sys.argv[1:] == ["rules"]:
    listed = "".join(f"-A BLOCKLIST {spec}\n" for spec in blocklist.specs(blocklist.prefixes(1000)))
    dump = firewall.as_dump(["-j BLOCKLIST", *(rule.spec for rule in rules)])
    print(dump.replace(":OUTPUT ACCEPT [0:0]\n", f":OUTPUT ACCEPT [0:0]\n:BLOCKLIST - [0:0]\n{listed}"), end="")
elif sys.argv[1:] == ["traffic"]:
    with contextlib.ExitStack() as stack:
        sender = Sender(stack)
        for phase in range(PHASES):
            sender.aim(rules, zipf_weights(len(rules), phase))
            for _ in range(PHASE_SECONDS):
                sender.send_for(0.1)
                time.sleep(0.9)
else:
    sys.exit(__doc__)
