"""The initial geometry estimate, from pairwise registration: the roll of the axis, and whether the sample is flat."""
