"""One writer for each network namespace.

The lock is a bound NFLOG group. Unlike a file it belongs to the namespace, whatever the mounts are;
unlike an abstract socket it takes CAP_NET_ADMIN, so no ordinary user can sit on it. The kernel frees it
when the process ends. No rule is added, and no packet is logged.
"""

import contextlib
import logging
import socket

from pyroute2.netlink import NLM_F_ACK
from pyroute2.netlink.nfnetlink import NFNL_SUBSYS_ULOG, nfgen_msg

from reorderd.errors import HeldBackError
from reorderd.kernel.netlink import Netlink, encoded

NFLOG_GROUP = 64877
_CONFIGURE, _BIND = NFNL_SUBSYS_ULOG << 8 | 1, 1

log = logging.getLogger(__name__)


class _ConfigMessage(nfgen_msg):  # type: ignore[misc]
    nla_map = (("unspecified", "none"), ("command", "uint8"))


def claim_namespace(stack: contextlib.ExitStack) -> None:
    """Hold the namespace until `stack` is closed."""
    message = _ConfigMessage()
    message["res_id"] = NFLOG_GROUP
    try:
        link = stack.enter_context(Netlink())
        link.request(encoded(message, _CONFIGURE, socket.AF_UNSPEC, NLM_F_ACK, command=_BIND))
    except PermissionError as error:
        raise HeldBackError(
            "another reorderd already writes to this network namespace's firewall. Stop it first"
        ) from error
    except OSError as error:
        log.warning("this kernel has no nfnetlink_log (%s), so only the state directory is locked", error.strerror)
