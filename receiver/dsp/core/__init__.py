"""What both engines use: vectors, the FFT, linking, the pulse and the tree code's search."""
