"""The link to a LoRaWAN network server."""
