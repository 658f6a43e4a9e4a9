"""The engine for users who share a beacon's grid. `loop` orders its steps."""
