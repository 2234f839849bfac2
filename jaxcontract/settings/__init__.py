"""What a sweep is asked to solve: parameters, sweep files and designs. Imports no JAX."""
