"""The reliability of a calibration: cross-checks, final errors, diagnostics, the verdict and the preview."""
