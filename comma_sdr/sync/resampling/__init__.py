"""From blocks at any rate, with their gaps, to samples at chosen instants."""
