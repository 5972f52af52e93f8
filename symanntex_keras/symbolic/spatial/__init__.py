"""Equations in space: their derivatives, their boundaries and their simulation."""
