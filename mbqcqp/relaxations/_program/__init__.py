"""The relaxation of any scaled problem as one conic program, and cheaper forms of that."""
