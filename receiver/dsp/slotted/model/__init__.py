"""The slotted signal model: atoms in samples and in bins, and what is not ours."""
