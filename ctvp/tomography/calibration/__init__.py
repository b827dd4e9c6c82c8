"""Estimation of the parameters x from coarse to fine. `problem.py` states what each level minimises."""
