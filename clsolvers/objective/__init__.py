"""The user's function: its box and constraints, calls from Python and on workers, its compiled
form with the check against Python, and its identity.

May import `compiler` and `device`.
"""
