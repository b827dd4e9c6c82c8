"""The final volume for fixed poses: its inverse problem, the selection of its prior, and its validation."""
