"""The demand families that fit a log best. Imports no JAX."""
