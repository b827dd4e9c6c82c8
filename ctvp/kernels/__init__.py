"""Compiled array primitives.

Each primitive takes arrays, returns or fills arrays, and distributes its work over the thread pool. Callers need no
knowledge of Numba, SIMD vectors or threads, and `cuda` holds the GPU form of each function marked `primitive`.

- `fft`, `dct`: batched Fourier and cosine transforms.
- `cone`, `cone_taps`, `cone_warp`: project slices from a point source, and map the result to the detector.
- `plane_gridding`, `line_gridding`: gather samples from a Fourier grid, and spread them onto it. `gridding` plans both.
- `resample`: stretch and shear the rows of images.
- `warp`: displace the voxels of a volume.
- `total_variation`: the value of TV, and the steps of its proximal map.
- `residuals`, `detector`: per-pixel loops of the misfit and of the preprocessing.

They are built on `jit`, `simd`, `arrays` and `batches`. Importing Numba is slow, so this file imports nothing.
"""
