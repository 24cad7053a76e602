"""The beams of one frame, in which several streams interfere on one array."""
