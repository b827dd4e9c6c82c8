"""The reconstruction of many scans into one directory."""

from ctvp.api.batch.runner import reconstruct_batch

__all__ = ["reconstruct_batch"]
