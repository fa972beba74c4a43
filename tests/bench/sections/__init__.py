"""One module a section, each with a `measure` that returns its tables."""
