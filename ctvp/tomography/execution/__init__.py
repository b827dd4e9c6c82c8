"""Execution of a run, independent of the physics: the memory budget, workers, progress and checkpoints."""
