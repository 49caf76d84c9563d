"""OpenCL C 1.2 sources: one file per method, and the headers that they share."""
