"""Every failure that a user can meet, with the exit code that the command line gives it."""


class ReorderdError(Exception):
    """A failure whose message says what happened and what to do."""

    exit_code = 3

    def __init__(self, message: str, *details: str) -> None:
        super().__init__(message)
        self.lines = (message, *details)
        """Kept apart, since a line break within one of them is a user's text."""


class UnsafeOrderError(ReorderdError):
    """An order failed the independent check."""

    exit_code = 1


class InputError(ReorderdError):
    """A file, a config or an argument is at fault."""

    exit_code = 2


class StateError(ReorderdError):
    """The state directory cannot be used."""


class KernelError(ReorderdError):
    """The firewall could not be read or written."""


class PrivilegeError(KernelError):
    def __init__(self) -> None:
        super().__init__(
            "the live firewall is open only to root (CAP_NET_ADMIN and CAP_NET_RAW). Use sudo, or plan "
            "a file: sudo iptables-save -c > fw.rules && reorderd plan fw.rules"
        )


class ReadBackError(KernelError):
    """After a commit the kernel held something other than what was written."""

    def __init__(self, what: str, hint: str = "") -> None:
        super().__init__(
            f"after the commit, {what} does not hold the rules that reorderd wrote, so packets may get wrong verdicts. "
            f"Check the rules with iptables-save, and load your own again if they differ. {hint}".rstrip()
        )


class BatchTooLargeError(KernelError):
    """Nothing was changed, and a smaller change may still fit."""

    def __init__(self, size: int, limit: int) -> None:
        super().__init__(
            f"nothing was changed: the commit needs {size:,} bytes, but the netlink socket takes only {limit:,}. "
            "In a user namespace, raise the host's net.core.wmem_max to allow more"
        )
        self.limit = limit
        self.share = limit / size
        """The part of the batch that would have fitted."""


class HeldBackError(ReorderdError):
    """Nothing is broken, but a commit is not allowed now."""

    exit_code = 4


class ConflictError(HeldBackError):
    """Other writers changed the rules before every attempt to commit."""


class LockTimeoutError(HeldBackError):
    """Another process kept a lock for too long."""
