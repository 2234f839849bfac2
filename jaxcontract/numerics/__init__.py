"""Numerical tools that know no economics.

- Special functions: `elementary`, `normal` and `gamma`.
- Roots, integrals and series: `newton`, `quadrature`, `taylor` and `hermite`.
- Working with JAX: `pytree` for records, `control` for control flow and the speed of compiled
  loops, and `rowwise` and `undefined` for derivatives.

A *row* is one of many independent problems, on an array's first axis. A *column* is an array of
shape (rows, 1), which broadcasts against the points of each row.
"""
