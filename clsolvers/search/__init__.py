"""Runs a method: the driver's loop, budgets and accounts, checkpoints, and populations of searches
on the device or fed by the host. It knows no method by name.

May import `objective`, `compiler` and `device`.
"""
