"""OpenCL C 1.2. Files include each other by their bare names, down this list.

methods/       one file a method
method_parts/  pieces that some methods share, or launch beside their steps
search/        the step loop that every method runs in, and electing the best search
objective/     the ways of evaluating an objective
maths/         lanes, rows, elementary functions and random numbers
"""
