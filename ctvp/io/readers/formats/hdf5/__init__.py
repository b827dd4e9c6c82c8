"""HDF5 files: `layouts` dispatches to one module for each convention of storing a scan."""
