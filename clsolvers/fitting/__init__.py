"""`curve_fit` and `minimize_many`, and the standard errors that they share.

May import `solver` and what lies below it.
"""
