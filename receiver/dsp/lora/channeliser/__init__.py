"""From a stream to frames of each channel, at two samples a chip."""
