"""Eigensolvers: one method a file, with one Solution, stopping rule, gauge and derivative."""
