"""Scan readers, the result file, and exports for other programs."""
