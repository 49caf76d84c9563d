"""The default method. `portfolio` shares the budget among the `arms`.

May import the other methods, and what they may.
"""
