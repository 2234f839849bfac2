"""Files as people save them. Callers say which columns they expect. Imports no JAX."""
