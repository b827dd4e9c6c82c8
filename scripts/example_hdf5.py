"""Calibrate and reconstruct one HDF5 scan, and write an HTML report next to the result file.

python scripts/example_hdf5.py SCAN.h5 RESULT.h5
"""

import argparse
from pathlib import Path

import ctvp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scan", type=Path)
parser.add_argument("result", type=Path)
arguments = parser.parse_args()

scan = ctvp.read_scan(arguments.scan)
result = ctvp.reconstruct(scan, output=arguments.result, progress=True)
print(result)
result.report(arguments.result.with_suffix(".html"))
