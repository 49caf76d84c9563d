"""Runs Python on symbolic values: stand-ins for what a function reaches, its branches and its loops.

May import `program`, `library`, `values` and `graph`.
"""
