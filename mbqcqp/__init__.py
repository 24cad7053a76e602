"""Joint user scheduling and multicast beamforming, with proved bounds."""
