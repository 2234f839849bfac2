"""Fitting the demand families to a log, with NumPy and SciPy. Imports no JAX.

A fit takes less time than compiling would, so the solver's own distributions are not used here.
"""
