"""Compiles a Python objective to OpenCL C.

Front end: `tracer` runs the function on `values`, with the stand-ins of `lifting`; `functions`,
`ufuncs` and `complexes` express NumPy through the primitives of `graph` and `operations`.
Passes over the graph: `incremental`, `gradient`. Back end: `loops`, `rolling`, `program`.
"""
