"""Finding and following a beacon."""
