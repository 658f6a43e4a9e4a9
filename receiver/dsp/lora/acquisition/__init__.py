"""Finding preambles, and each packet's start, carrier and header."""
