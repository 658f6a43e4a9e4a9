"""Rescoring and cancelling what the tree code decodes."""
