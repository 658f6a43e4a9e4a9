"""Where messages go: standard output, files, MQTT, ZeroMQ and pcap."""
