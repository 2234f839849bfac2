"""The public functions on markets. Each checks its arguments, and has lower folders do the work."""
