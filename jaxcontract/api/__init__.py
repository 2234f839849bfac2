"""The public functions on markets. Each checks its arguments, and has `dispatch` run the solver."""
