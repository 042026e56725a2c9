"""Nights that were recorded in several stretches: their pauses, and how they are joined."""
