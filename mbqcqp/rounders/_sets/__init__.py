"""The search over sets: which users share a slot, and which antennas are on."""
