"""From any beams to a feasible local optimum, for given users and antennas."""
