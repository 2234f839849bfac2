"""What every layer may need: errors, text, files, processors and signals."""
