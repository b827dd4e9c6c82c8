"""Simulated misaligned scans with ground truth. Projections are analytic and independent of ctvp's projectors."""

from ctvp.simulate.experiment import Experiment
from ctvp.simulate.phantom import list_phantom_names
from ctvp.simulate.simulation import Simulation, simulate_scan
from ctvp.simulate.writing import write_simulation

__all__ = ["Experiment", "Simulation", "list_phantom_names", "simulate_scan", "write_simulation"]
