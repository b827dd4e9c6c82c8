"""From a `Scan` to a calibration and a volume. `pipeline.py` is the entry point."""
