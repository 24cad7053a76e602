"""A study's rows: their file, their columns and their averages."""

from mbqcqp.tables._store import read_table

__all__ = ["read_table"]
