"""NumPy, SciPy, `math` and Python's built-ins, written in the graph's primitives.

May import `values` and `graph`.
"""
