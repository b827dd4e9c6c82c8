"""Readers for instrument files. `formats` has one module per file format; the other modules assemble the scan."""

from ctvp.io.readers.assemble import open_scan
from ctvp.io.readers.opened_scan import OpenedScan

__all__ = ["OpenedScan", "open_scan"]
