"""What stood between a packet and its message, measured on the residual in plain NumPy."""
