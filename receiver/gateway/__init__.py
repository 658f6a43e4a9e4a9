"""The gateway's flags and settings file, and what joins a run to its outputs and views."""
