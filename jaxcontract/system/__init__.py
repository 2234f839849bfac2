"""What every layer may need: errors, text, files, hardware, threads, signals and progress."""
