"""The search for the best rates, on boxes of the dual uplink's powers."""
