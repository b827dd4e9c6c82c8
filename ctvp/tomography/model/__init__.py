"""The inverse problem for one part of the volume: operator, data, noise model and regulariser. See `problem.py`."""
