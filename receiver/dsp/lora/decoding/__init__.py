"""LoRa's code and the tree code, from posteriors to payloads."""
