"""The engine for LoRa packets, which start at any time. `engine` orders its steps."""
