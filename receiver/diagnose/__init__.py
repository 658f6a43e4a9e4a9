"""Why nothing decodes, and what the antennas hear."""
