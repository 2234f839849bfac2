"""The public functions on markets. Each checks its arguments, and then is traced or runs."""
