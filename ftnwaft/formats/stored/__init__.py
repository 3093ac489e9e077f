"""Our own files. Each has a format version."""
