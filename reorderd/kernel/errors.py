"""Failures of a commit that its caller can get around."""

from reorderd.errors import KernelError


class BatchTooLargeError(KernelError):
    """Nothing was changed, and a smaller change may still fit."""

    def __init__(self, size: int, limit: int) -> None:
        super().__init__(
            f"the change needs a batch of {size:,} bytes, but only {limit:,} fit. In a user namespace, "
            "the host's net.core.wmem_max sets that limit"
        )
        self.limit = limit
        self.share = limit / size
        """The part of the batch that would have fitted."""
