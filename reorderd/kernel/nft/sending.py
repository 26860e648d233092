"""Sending a batch while other writers keep raising the generation."""

import errno
import platform
import time
from collections.abc import Callable, Mapping

from reorderd.errors import KernelError
from reorderd.kernel.netlink import Netlink
from reorderd.kernel.nft import encoding
from reorderd.kernel.nft.dumps import latest_generation, refuses_bygone_batch
from reorderd.kernel.nft.other_writers import PATIENCE_SECONDS, ChangeLog, OtherWriters

_ATTEMPTS = 50


def require_generation_check(link: Netlink) -> None:
    """Raise unless the kernel checks a batch's generation id. One that does not know it ignores it silently."""
    if not refuses_bygone_batch(link, latest_generation(link)):
        raise KernelError(
            f"nothing was changed, because this kernel ({platform.release()}) does not check the generation id of an "
            "nf_tables batch (NFNL_BATCH_GENID). Without that, a commit could undo another program's change. "
            "Use Linux 5.10 or later"
        )


def send_nonconflicting(
    link: Netlink, log: ChangeLog, writers: OtherWriters, nonconflicting: Callable[[], Mapping[str, bytes]]
) -> tuple[list[str], list[bytes]]:
    """Send as one batch the parts that `nonconflicting` gives after a look at the log. Return them, and the replies.

    The batch is sent in `log.generation`. A refusal for any other reason than a newer one is raised as OSError.
    """
    require_generation_check(link)
    deadline, refusals = time.monotonic() + PATIENCE_SECONDS, 0
    while refusals < _ATTEMPTS:
        writers.wait_for_iptables_idle(deadline)
        log.catch_up()
        if not (parts := nonconflicting()):
            break
        batch = encoding.batch(parts.values(), log.generation)
        if time.monotonic() < deadline and writers.iptables_is_running():
            continue
        try:
            return list(parts), link.request(batch)
        except OSError as error:
            if error.errno != errno.ERESTART:
                raise
            refusals += 1
    return [], []
