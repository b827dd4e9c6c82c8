"""Calibrate and reconstruct from the four arrays of a TomoPy script, and export aligned projections for TomoPy.

python scripts/example_tomopy.py SCAN.h5 ALIGNED.tif
"""

import argparse

import h5py
import numpy as np
import tifffile

import ctvp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scan", help="a Data Exchange file")
parser.add_argument("aligned", help="the TIFF stack to write")
arguments = parser.parse_args()

# The arrays that dxchange.read_aps_32id returns.
with h5py.File(arguments.scan) as file:
    proj, flat, dark = (file["exchange"][name][()] for name in ("data", "data_white", "data_dark"))
    theta = np.deg2rad(file["exchange/theta"][()])

# This replaces normalize, minus_log, find_center, align_joint and recon.
scan = ctvp.Scan(proj, theta, flats=flat, darks=dark)
result = ctvp.reconstruct(scan)
print(result)

# To continue in TomoPy: tomopy.recon(aligned, theta, center=center, algorithm="gridrec").
print(*result.export(aligned=arguments.aligned, scan=scan), sep="\n")
aligned, theta = tifffile.imread(arguments.aligned), result.geometry.angles
print(f"{len(theta)} aligned views; for a centred axis, center={(aligned.shape[2] - 1) / 2}")
