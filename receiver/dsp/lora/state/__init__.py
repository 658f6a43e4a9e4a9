"""What an engine remembers of its channel, and the tables that it works with."""
