"""Price lists made from the rows of a log, and tried on them."""
