"""The market, its profits and policies, and the solvers."""
