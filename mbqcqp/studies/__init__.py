"""Many solves: studies over sizes and channel draws, and the paper's experiment."""
