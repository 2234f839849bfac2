"""From a demand log to fitted settings, a price list or a replay."""
