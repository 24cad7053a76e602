"""The search that branches on the schedule and on phases, for one stream and no caps."""
