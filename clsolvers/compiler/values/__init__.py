"""The symbolic scalars and arrays that a function computes with while it is traced.

May import `graph`.
"""
