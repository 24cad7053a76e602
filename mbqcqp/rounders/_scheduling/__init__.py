"""Schedules that meet the priorities and the rules."""
