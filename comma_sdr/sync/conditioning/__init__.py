"""Taking impulses and gain steps out of a stream."""
