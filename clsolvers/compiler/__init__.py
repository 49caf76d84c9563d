"""Compiles a Python function. `trace` runs it on `values`, `library` writes NumPy's calls as nodes of
a `graph`, and `emit` turns that into code. `program` holds the result.

May import no other package.
"""
