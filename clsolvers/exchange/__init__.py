"""A search on the host, seen from outside: it is asked for trials, and told their values.

`AskTell` leaves the evaluations to its caller, and `feeding` gives them to Python or to workers.
May import `search` and what lies below it.
"""
