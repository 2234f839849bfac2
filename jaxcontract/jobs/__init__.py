"""Long work from start to end: a sweep, an audit of its results, and a benchmark.

Start with `sweep.py`, which takes a sweep from its settings to its results.
"""
