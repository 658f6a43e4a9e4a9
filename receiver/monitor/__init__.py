"""The live views: terminal, page, metrics and alerts."""
