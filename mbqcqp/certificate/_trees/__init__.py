"""Proof trees, and their replay. A replay derives every case from the problem, and solves nothing.

`replay` is the entry. For the least power, `walk` and `branching` show that a tree's leaves cover
every feasible point. A leaf cites lemmas, each a bound on some slots under premises. `phase_*` has
the lemmas of a tree on phases, and `set_*` those of a tree on schedules, switches and grids. For
the rates, `box_*` has the tree on boxes of the dual uplink's powers.
"""
