"""Long work from start to end: a sweep, an audit, a benchmark."""
