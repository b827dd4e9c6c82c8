"""Conversion of raw frames to line integrals, and estimation of their noise and initial geometry."""
