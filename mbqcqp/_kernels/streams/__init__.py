"""The dual uplink of users that have several antennas."""
