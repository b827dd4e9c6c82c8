"""The Python interface, which the command also uses: read a scan, reconstruct it, and inspect the result."""

from ctvp.api.inputs import read_scan
from ctvp.api.reconstruction import reconstruct
from ctvp.api.result import Result

__all__ = ["Result", "read_scan", "reconstruct"]
