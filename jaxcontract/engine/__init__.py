"""Rows in, arrays out: kernels, passes, chunks and the cache of compiled code."""
