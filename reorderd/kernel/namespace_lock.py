"""One writer for each network namespace.

The lock is a bound NFLOG group. Unlike a file it belongs to the namespace, whatever the mounts are;
unlike an abstract socket it takes CAP_NET_ADMIN, so no ordinary user can sit on it. The kernel frees it
when the process ends. No rule is added, and no packet is logged.
"""

import contextlib
import logging
import socket

from reorderd.errors import HeldBackError
from reorderd.kernel.netlink import Netlink, attribute, plain_request

NFLOG_GROUP = 64877
NFNL_SUBSYS_ULOG, NFULNL_MSG_CONFIG, NFULA_CFG_CMD, NFULNL_CFG_CMD_BIND = 4, 1, 1, 1
NLM_F_ACK = 4

log = logging.getLogger(__name__)


def claim_namespace(stack: contextlib.ExitStack) -> None:
    """Hold the namespace until `stack` is closed."""
    try:
        link = stack.enter_context(Netlink())
        kind, bind = NFNL_SUBSYS_ULOG << 8 | NFULNL_MSG_CONFIG, attribute(NFULA_CFG_CMD, bytes([NFULNL_CFG_CMD_BIND]))
        link.request(plain_request(kind, socket.AF_UNSPEC, bind, NLM_F_ACK, NFLOG_GROUP))
    except PermissionError as error:
        raise HeldBackError(
            "another reorderd already writes to this network namespace's firewall. Stop it first"
        ) from error
    except OSError as error:
        log.warning("this kernel has no nfnetlink_log (%s), so only the state directory is locked", error.strerror)
