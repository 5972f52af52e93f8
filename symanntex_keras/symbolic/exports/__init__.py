"""Equations in the languages of other tools."""
