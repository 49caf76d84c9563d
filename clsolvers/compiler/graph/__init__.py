"""The graph of an objective: nodes, primitives, and the passes from graph to graph.

May import no other package.
"""
