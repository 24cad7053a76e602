"""Beams and relaxed factors that hold the worst case under channel errors directly."""
