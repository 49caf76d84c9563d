"""Turns a graph into code for the device.

May import `graph`.
"""
