"""LoRaWAN and mesh frames."""
