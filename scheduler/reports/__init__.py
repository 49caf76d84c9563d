"""Statistics, tables and plots of stored runs.

May import `store`.
"""
