"""Compiles a Python objective to OpenCL C.

Front end: `tracer` runs the function on `values`, with the stand-ins of `lifting`. `library` sends
NumPy calls to `functions` and `ufuncs`, which express them in the nodes of `graph`.
Passes over the graph: `incremental`, `gradient`. Back end: `loops`, `rolling`, `program`.
"""
