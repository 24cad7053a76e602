"""The powers of the dual uplink: for the best sum rate of linear beams, and for the capacity."""
