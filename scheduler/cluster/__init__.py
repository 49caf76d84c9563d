"""Gets runs done on Dask workers: connecting, placing, dispatching, and the worker's side.

May import the solver, through `clsolvers.solver`.
"""
