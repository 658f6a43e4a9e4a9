"""From a stream to frames on the beacon's time and frequency."""
