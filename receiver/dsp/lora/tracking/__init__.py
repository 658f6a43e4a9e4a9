"""Following a packet's carrier, chip clock and channel."""
