"""Finds OpenCL devices that work, and builds, launches and paces kernels on them.

May import no other package.
"""
