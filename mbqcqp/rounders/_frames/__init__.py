"""Frames: slots in which a few users of each group are served by beams on one array."""
