"""Finding the active pilots, and each user's channel and offsets."""
