"""The command line. Each command is a function whose docstring and annotations are its help page.

Help and usage errors must come at once, so every module of this package imports NumPy, pandas,
matplotlib, JAX and rich only inside the function that needs them.
"""
