"""Soft interference cancellation: a posterior over each chirp."""
