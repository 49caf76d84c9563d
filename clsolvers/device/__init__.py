"""The device layer: finding OpenCL devices that work, and building and launching kernels."""
